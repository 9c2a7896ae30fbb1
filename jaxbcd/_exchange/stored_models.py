"""Models as JSON values."""

from dataclasses import asdict
from typing import Any

import numpy as np

from jaxbcd._base.arrays import float_type, to_device, warn_if_truncated
from jaxbcd._models.modal import Modal
from jaxbcd._models.modal_model import AnyModel, ModalModel
from jaxbcd._models.model import Model
from jaxbcd._models.transfer_function import TransferFunction

_TYPES = {"float32": np.float32, "float64": np.float64}


def to_json(array: Any) -> Any:
    """Nested lists. JSON has no NaN or infinity, so those are written as strings."""
    values = np.asarray(array)
    if np.isfinite(values).all():
        return values.tolist()
    return np.where(np.isfinite(values), values.astype(object), values.astype(str)).tolist()


def model_to_json(model: AnyModel | TransferFunction) -> dict[str, Any]:
    if isinstance(model, TransferFunction):
        return {"blocks": [_block_to_json(model)]}
    if isinstance(model, Model):
        wiring = {"inputs": model.inputs} | ({"outputs": model.outputs} if model.outputs else {})
        return {"blocks": list(map(_block_to_json, model.blocks)), **wiring}
    outputs, inputs = model._shape
    sizes = {"outputs": outputs, "inputs": inputs, "dtype": model._own.dtype.name}
    return {
        "modal": {"structure": asdict(model.structure), **sizes, "params": to_json(model.params)}
    }


def model_from_json(document: dict[str, Any]) -> AnyModel | TransferFunction:
    if (modal := document.get("modal")) is None:
        blocks = [_block_from_json(block) for block in document["blocks"]]
        is_block = document["kind"] == "TransferFunction"
        return blocks[0] if is_block else Model(blocks, document["inputs"], document.get("outputs"))
    params, structure = (
        np.array(modal["params"], _TYPES[modal["dtype"]]),
        Modal(**modal["structure"]),
    )
    if not 0 < modal["outputs"] * modal["inputs"] <= params.size or structure.modes is None:
        raise ValueError("The sizes of the modal model do not match its parameters.")
    warn_if_truncated(params)
    blank = ModalModel._blank(structure, modal["outputs"], modal["inputs"], float_type(params))
    return blank.with_params(params)


def _block_to_json(block: TransferFunction) -> dict[str, Any]:
    return {
        "num": to_json(block.num),
        "den": to_json(block.den),
        "integrators": block.integrators,
        "delay": to_json(block.delay) if block._delayed else None,
        "delay_range": block.delay_range,
        "dtype": block.den.dtype.name,
    }


def _block_from_json(stored: dict[str, Any]) -> TransferFunction:
    dtype = _TYPES[stored["dtype"]]
    num, den, delay = (np.array(stored[key] or 0, dtype) for key in ("num", "den", "delay"))
    warn_if_truncated(den)
    lowest = np.eye(1, stored["integrators"] + 1)[0]
    if not np.array_equal(den[-len(lowest) :], lowest):
        raise ValueError(f"den must end in {lowest.tolist()}.")
    # The structure is checked on stand-ins, since a failed fit may hold any numbers.
    shape = np.r_[np.ones(len(den) - len(lowest)), lowest]
    block = TransferFunction(np.ones_like(num), shape, delay_range=stored["delay_range"])
    values = {"num": num, "den": den, "delay": delay}
    return block._replace(
        **{name: to_device(value, float_type(den)) for name, value in values.items()},
        _delayed=block._delayed or stored["delay"] is not None or bool(delay),
    )
