"""Models in and out: as JSON, to and from python-control and SciPy, and as Universal files."""

from jaxbcd._exchange.libraries import from_control, from_scipy, to_control, to_scipy
from jaxbcd._exchange.universal import to_uff

__all__ = ["from_control", "from_scipy", "to_control", "to_scipy", "to_uff"]
