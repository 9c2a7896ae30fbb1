"""Models as JSON values."""

from dataclasses import asdict
from typing import Any

import numpy as np

from jaxbcd._base.arrays import float_type, on_device, to_device, warn_if_truncated
from jaxbcd._models.any_model import LinearModel
from jaxbcd._models.modal import Modal
from jaxbcd._models.modal_model import ModalModel
from jaxbcd._models.model import Model
from jaxbcd._models.physical import Physical
from jaxbcd._models.state_space import StateSpace
from jaxbcd._models.transfer_function import TransferFunction

_TYPES = {"float32": np.float32, "float64": np.float64}
_OF_PHYSICAL = ("_params", "_limits", "_conditions", "_longest_delay")
# A function of s is tabulated at this many more frequencies, for pictures, which reach a little
# beyond the band.
_BETWEEN, _MARGIN = 1000, 1.01


def to_json(array: Any) -> Any:
    """Nested lists. JSON has no NaN or infinity, so those are written as strings."""
    values = np.asarray(array)
    if np.isfinite(values).all():
        return values.tolist()
    return np.where(np.isfinite(values), values.astype(object), values.astype(str)).tolist()


def model_to_json(model: LinearModel | TransferFunction, lines: Any = None) -> dict[str, Any]:
    """A function of s is stored as its response at the `lines`, and between them."""
    if isinstance(model, Physical):
        return {"physical": _physical_to_json(model, lines)}
    if isinstance(model, StateSpace):
        matrices = {name: to_json(getattr(model, name)) for name in model._leaves}
        return {"matrices": matrices | {"delayed": model._delayed, "dtype": model.A.dtype.name}}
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


def model_from_json(document: dict[str, Any]) -> LinearModel | TransferFunction:
    if "physical" in document:
        return _physical_from_json(document["physical"])
    if "matrices" in document:
        return _state_space_from_json(document["matrices"])
    if (modal := document.get("modal")) is None:
        blocks = [_block_from_json(block) for block in document["blocks"]]
        is_block = document.get("kind") == "TransferFunction"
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


def _physical_to_json(model: Physical, lines: Any) -> dict[str, Any]:
    """Its values, and the model that they give under each record's conditions. Never its code."""
    each = [model._of_record(record) for record in range(len(model._conditions))]
    if model._is_rational:
        systems = [model_to_json(one._rational) for one in each]
    else:
        omega = _tabulated(model, lines)
        tables = (np.reshape(one.frequency_response(omega), (-1, *model._shape)) for one in each)
        systems = [
            {"omega": to_json(omega), "real": to_json(table.real), "imaginary": to_json(table.imag)}
            for table in tables
        ]
    return {
        "names": model.param_names,
        "condition_names": model._condition_names,
        **{name[1:]: to_json(getattr(model, name)) for name in _OF_PHYSICAL},
        "dtype": model._params.dtype.name,
        "systems": systems,
    }


def _tabulated(model: Physical, lines: Any) -> np.ndarray:
    if model._physics is None:
        return np.asarray(model._captured[0][0])
    if lines is None:
        raise ValueError(
            "A function of s is saved as its response over the band that was fitted. Save the "
            "result of the fit, or write model.values to a file."
        )
    lines = np.asarray(lines)
    between = np.geomspace(lines[lines > 0].min() / _MARGIN, lines.max() * _MARGIN, _BETWEEN)
    return np.union1d(lines, between.astype(lines.dtype))


def _physical_from_json(stored: dict[str, Any]) -> Physical:
    numbers = {name: np.array(stored[name[1:]], _TYPES[stored["dtype"]]) for name in _OF_PHYSICAL}
    warn_if_truncated(numbers["_params"])
    dtype = float_type(numbers["_params"])

    def system(entry: dict[str, Any]) -> Any:
        if "omega" not in entry:
            if not isinstance(model := model_from_json(entry), StateSpace | Model):
                raise ValueError("A physical model holds matrices or blocks.")
            return model
        omega, real, imaginary = (np.array(entry[k], dtype) for k in ("omega", "real", "imaginary"))
        if real.ndim != 3 or omega.shape != real.shape[:1] or real.shape != imaginary.shape:
            raise ValueError("The response does not match its frequencies.")
        return on_device((omega, real + 1j * imaginary))

    names, known = (tuple(map(str, stored[key])) for key in ("names", "condition_names"))
    systems = list(map(system, stored["systems"]))
    shapes = [(len(names),), (2, len(names)), (len(systems), len(known)), ()]
    if not systems or [values.shape for values in numbers.values()] != shapes:
        raise ValueError("The values of the physical model do not match its names.")
    return Physical._of(*systems)._replace(
        **{name: to_device(values, dtype) for name, values in numbers.items()},
        param_names=names,
        _condition_names=known,
    )


def _state_space_from_json(stored: dict[str, Any]) -> StateSpace:
    values = {name: np.array(stored[name], _TYPES[stored["dtype"]]) for name in StateSpace._leaves}
    warn_if_truncated(values["A"])
    if not values["A"].size:
        outputs, inputs = values["D"].shape
        values |= {"A": values["A"].reshape(0, 0), "B": values["B"].reshape(0, inputs)}
        values["C"] = values["C"].reshape(outputs, 0)
    # The shapes are checked on stand-ins, since a failed fit may hold any numbers.
    blank = StateSpace(*map(np.zeros_like, values.values()))
    return blank._replace(
        **{
            k: to_device(v.reshape(getattr(blank, k).shape), blank.A.dtype)
            for k, v in values.items()
        },
        _delayed=bool(stored["delayed"]) or bool(values["delay"].any()),
    )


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
