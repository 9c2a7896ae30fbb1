"""Finding a start from the data and the orders alone."""

from jaxbcd._start.assembly import find_start

__all__ = ["find_start"]
