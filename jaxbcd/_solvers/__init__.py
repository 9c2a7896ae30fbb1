"""Solvers. `_run` takes a problem, a start and limits to a `Run`, of up to `_recorded` steps.

The paper's algorithm is in `block_descent.py`, and its two steps are in `steps.py`.
"""

from jaxbcd._solvers.block_descent import BlockDescent, Sweeps
from jaxbcd._solvers.first_order import Optax
from jaxbcd._solvers.iteration import Run
from jaxbcd._solvers.joint import Joint, Minimum, Stopping, minimise
from jaxbcd._solvers.region import kink_width
from jaxbcd._solvers.reweighting import reweighted
from jaxbcd._solvers.with_fallback import JointWithFallback

Solver = BlockDescent | Joint | Optax
AnySolver = Solver | JointWithFallback | Sweeps

__all__ = [
    "AnySolver",
    "BlockDescent",
    "Joint",
    "JointWithFallback",
    "Minimum",
    "Optax",
    "Run",
    "Solver",
    "Stopping",
    "kink_width",
    "minimise",
    "reweighted",
]
