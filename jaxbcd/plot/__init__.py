"""Pictures of models, fits and studies. Each takes or makes matplotlib axes, and returns them.

matplotlib is an extra, and is imported when the first picture is drawn.
"""

from jaxbcd.plot._bode import bode
from jaxbcd.plot._compare import compare
from jaxbcd.plot._convergence import convergence
from jaxbcd.plot._monte_carlo import monte_carlo
from jaxbcd.plot._poles_zeros import poles_zeros
from jaxbcd.plot._report import report
from jaxbcd.plot._residuals import residuals

__all__ = ["bode", "compare", "convergence", "monte_carlo", "poles_zeros", "report", "residuals"]
