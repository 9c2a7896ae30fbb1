"""Models to and from python-control and scipy.signal."""

from jaxbcd._exchange.libraries import from_control, from_scipy, to_control, to_scipy

__all__ = ["from_control", "from_scipy", "to_control", "to_scipy"]
