"""Pictures of models, fits and studies. Each takes or makes matplotlib axes, and returns them.

matplotlib is an extra, and is imported when the first picture is drawn.
"""

from jaxbcd.plot._bode import bode
from jaxbcd.plot._compare import compare
from jaxbcd.plot._convergence import convergence
from jaxbcd.plot._mac import mac
from jaxbcd.plot._monte_carlo import monte_carlo
from jaxbcd.plot._nyquist import nyquist
from jaxbcd.plot._poles_zeros import poles_zeros
from jaxbcd.plot._report import report
from jaxbcd.plot._residuals import residuals
from jaxbcd.plot._shapes import shapes
from jaxbcd.plot._singular_values import singular_values
from jaxbcd.plot._stabilisation import stabilisation

__all__ = [
    "bode",
    "compare",
    "convergence",
    "mac",
    "monte_carlo",
    "nyquist",
    "poles_zeros",
    "report",
    "residuals",
    "shapes",
    "singular_values",
    "stabilisation",
]
