"""Finding a start from the data and the orders alone."""

from jaxbcd._start.assembly import find_start
from jaxbcd._start.pursuit import Placement, Pursuit

__all__ = ["Placement", "Pursuit", "find_start"]
