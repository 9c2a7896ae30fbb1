"""Monte Carlo studies of the estimator."""

from jaxbcd._monte_carlo.entry import monte_carlo
from jaxbcd._monte_carlo.study import Study

__all__ = ["Study", "monte_carlo"]
