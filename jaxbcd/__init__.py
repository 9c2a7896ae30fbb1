"""Identification of linear continuous-time models from sampled data, in JAX."""

from jaxbcd import plot, signals, theory
from jaxbcd._exchange import from_control, from_scipy, to_control, to_scipy
from jaxbcd._files.read import read
from jaxbcd._files.storage import load, save
from jaxbcd._fitting.fit import fit
from jaxbcd._gradients.gradient_check import GradientComparison, compare_gradients
from jaxbcd._gradients.training import parametrize
from jaxbcd._models.model import Model, TransferFunction
from jaxbcd._models.modes import Modes
from jaxbcd._models.order import Order
from jaxbcd._monte_carlo import Study, monte_carlo
from jaxbcd._objective.cost import analytic_gradient, cost
from jaxbcd._records.data import Data
from jaxbcd._results.result import Result
from jaxbcd._results.status import FitWarning, Status
from jaxbcd._selection.ranking import Selection
from jaxbcd._selection.selection import select
from jaxbcd._solvers import BlockDescent, Joint, Optax
from jaxbcd._validation import Validation, validate

__all__ = [
    "BlockDescent",
    "Data",
    "FitWarning",
    "GradientComparison",
    "Joint",
    "Model",
    "Modes",
    "Optax",
    "Order",
    "Result",
    "Selection",
    "Status",
    "Study",
    "TransferFunction",
    "Validation",
    "analytic_gradient",
    "compare_gradients",
    "cost",
    "fit",
    "from_control",
    "from_scipy",
    "load",
    "monte_carlo",
    "parametrize",
    "plot",
    "read",
    "save",
    "select",
    "signals",
    "theory",
    "to_control",
    "to_scipy",
    "validate",
]
