from . import plot, signals, theory
from ._base.store import keep_compilations
from ._exchange import from_control, from_scipy, to_control, to_scipy, to_uff
from ._exchange.storage import load, save
from ._files.read import read
from ._fitting.fit import fit
from ._gradients.gradient_check import GradientComparison, compare_gradients
from ._gradients.training import parametrize
from ._models.modal import Modal
from ._models.modal_model import ModalModel
from ._models.model import Model, TransferFunction
from ._models.modes import Modes
from ._models.order import Order
from ._models.physical import Physical
from ._models.state_space import StateSpace
from ._monte_carlo import Study, monte_carlo
from ._objective.cost import analytic_gradient, cost
from ._records.data import Data
from ._records.frequency import FrequencyData
from ._results.noise_model import NoiseModel
from ._results.result import Result
from ._results.status import FitWarning, Status
from ._selection.ranking import Selection
from ._selection.selection import select
from ._solvers import BlockDescent, Joint, Optax
from ._tuning.controller import Controller
from ._tuning.tune import tune
from ._validation import Validation, validate

__all__ = [
    "BlockDescent",
    "Controller",
    "Data",
    "FitWarning",
    "FrequencyData",
    "GradientComparison",
    "Joint",
    "Modal",
    "ModalModel",
    "Model",
    "Modes",
    "NoiseModel",
    "Optax",
    "Order",
    "Physical",
    "Result",
    "Selection",
    "StateSpace",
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
    "keep_compilations",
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
    "to_uff",
    "tune",
    "validate",
]
