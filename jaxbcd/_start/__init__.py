"""Finding a start from the data and the orders alone."""

from jaxbcd._start.restarts import Minima
from jaxbcd._start.search import find_minima

__all__ = ["Minima", "find_minima"]
