"""Identification of linear continuous-time models from sampled data, in JAX."""

from jaxbcd import plot, signals, theory
from jaxbcd._cost import analytic_gradient, cost
from jaxbcd._data import Data
from jaxbcd._exchange import from_control, from_scipy, to_control, to_scipy
from jaxbcd._fit import fit
from jaxbcd._gradient_check import GradientComparison, compare_gradients
from jaxbcd._model import Model, TransferFunction
from jaxbcd._modes import Modes
from jaxbcd._monte_carlo import Study, monte_carlo
from jaxbcd._order import Order
from jaxbcd._ranking import Selection
from jaxbcd._reading import read
from jaxbcd._result import Result
from jaxbcd._selection import select
from jaxbcd._solvers import BlockDescent, Joint, Optax
from jaxbcd._status import FitWarning, Status
from jaxbcd._storage import load, save
from jaxbcd._training import parametrize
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
