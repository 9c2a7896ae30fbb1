"""Solvers: each takes a problem, a start and limits, and returns a `Run`."""

from jaxbcd._solvers.block_descent import BlockDescent, Sweeps
from jaxbcd._solvers.first_order import Optax
from jaxbcd._solvers.iteration import Run, choose
from jaxbcd._solvers.joint import Joint, levenberg_marquardt
from jaxbcd._solvers.region import feasible, kink_width
from jaxbcd._solvers.stable_coordinates import StableCoordinates, stable_coordinates
from jaxbcd._solvers.with_fallback import JointWithFallback

Solver = BlockDescent | Joint | Optax
AnySolver = Solver | JointWithFallback | Sweeps

__all__ = [
    "AnySolver",
    "BlockDescent",
    "Joint",
    "JointWithFallback",
    "Optax",
    "Run",
    "Solver",
    "StableCoordinates",
    "choose",
    "feasible",
    "kink_width",
    "levenberg_marquardt",
    "stable_coordinates",
]
