"""All kinds of model, for what only evaluates one: validation, pictures, export and tuning."""

from jaxbcd._models.modal_model import ModalModel
from jaxbcd._models.model import Model, as_model
from jaxbcd._models.physical import Physical
from jaxbcd._models.state_space import StateSpace
from jaxbcd._models.transfer_function import TransferFunction

LinearModel = Model | ModalModel | StateSpace | Physical


def as_any_model(model: LinearModel | TransferFunction) -> LinearModel:
    return model if isinstance(model, LinearModel) else as_model(model)
