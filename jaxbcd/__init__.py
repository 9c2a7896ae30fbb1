"""Identification of linear continuous-time models from sampled data, in JAX."""

from jaxbcd._data import Data
from jaxbcd._model import Model, TransferFunction
from jaxbcd._modes import Modes
from jaxbcd._order import Order

__all__ = ["Data", "Model", "Modes", "Order", "TransferFunction"]
