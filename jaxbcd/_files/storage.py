"""Models and results as JSON files."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from jaxbcd._base.arrays import float_type, is_traced, on_host, to_device, warn_if_truncated
from jaxbcd._base.atomic import write_atomically
from jaxbcd._models.model import Model
from jaxbcd._models.transfer_function import TransferFunction
from jaxbcd._objective import WarmUp
from jaxbcd._results.evidence import FLAWS, LISTED_RUNS, RUNNERS_UP, Evidence
from jaxbcd._results.result import Result
from jaxbcd._results.status import Status

Storable = TransferFunction | Model | Result

_VERSION = 2
_MOST_BYTES = 2**28
# The name in the file, and the attribute of a result.
_ARRAYS = {
    **{name: name for name in ("cost", "fit_percent", "std", "offset", "offset_std")},
    **{name: name for name in ("drift", "drift_std")},
    "covariance": "_covariance",
    "history": "_history",
    "transients": "_transients",
}
_KINDS: dict[str, Any] = {"at_bound": bool, "depends": bool, "flaws": np.int32}


def save(path: str | os.PathLike[str], item: Storable) -> None:
    """Write a transfer function, a model or a result as JSON, from which `load` gets it exactly.

    The file is replaced in one step, so a failure leaves what was there before.
    """
    if not isinstance(item, Storable):
        raise ValueError(
            f"A {type(item).__name__} cannot be saved. Call save(path, item) with a Model, "
            "a TransferFunction or a Result."
        )
    model = item.model if isinstance(item, Result) else item
    blocks = model.blocks if isinstance(model, Model) else (model,)
    if is_traced(item) or blocks[0].den.ndim != 1:
        raise ValueError(
            "Only one item can be saved, outside jit, vmap and grad. "
            "Pick it from a batch with jax.tree.map(lambda leaf: leaf[0], batch)."
        )
    document: dict[str, Any] = {
        "format": "jaxbcd",
        # Models are as they were in version 1, which older releases can then still read.
        "version": _VERSION if isinstance(item, Result) else 1,
        "kind": type(item).__name__,
        "blocks": [_block_to_json(block) for block in blocks],
    }
    if isinstance(model, Model):
        document["inputs"] = list(model.inputs)
    if isinstance(item, Result):
        document["fit"] = _fit_to_json(item)
    # A line for each key keeps the file readable without a line for each number.
    lines = (f' "{key}": {json.dumps(value, allow_nan=False)}' for key, value in document.items())
    write_atomically(Path(path), ("{\n" + ",\n".join(lines) + "\n}\n").encode())


def load(path: str | os.PathLike[str]) -> Storable:
    """Read what `save` wrote, in this or any earlier release."""
    remedy = "Pass a file written by jaxbcd.save; tables of data are opened with jaxbcd.read."
    if Path(path).stat().st_size > _MOST_BYTES:
        raise ValueError(f"{path} is larger than {_MOST_BYTES >> 20} MiB. {remedy}")
    try:
        document = json.loads(Path(path).read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not JSON ({error}). {remedy}") from None
    if not isinstance(document, dict) or document.get("format") != "jaxbcd":
        raise ValueError(f"{path} is JSON, but not a saved model. {remedy}")
    if document.get("version") not in range(1, _VERSION + 1):
        raise ValueError(
            f"{path} has format version {document.get('version')!r}, and this release reads "
            f"versions 1 to {_VERSION}. Upgrade jaxbcd."
        )
    try:
        return _from_json(document)
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise ValueError(f"{path} is damaged: {cause} Restore it, or save it again.") from None


def _to_json(array: Any) -> Any:
    """Nested lists. JSON has no NaN or infinity, so those are written as strings."""
    values = np.asarray(array)
    return np.where(np.isfinite(values), values.astype(object), values.astype(str)).tolist()


def _block_to_json(block: TransferFunction) -> dict[str, Any]:
    return {
        "num": _to_json(block.num),
        "den": _to_json(block.den),
        "integrators": block.integrators,
        "delay": _to_json(block.delay) if block._delayed else None,
        "delay_range": block.delay_range,
        "dtype": block.den.dtype.name,
    }


def _fit_to_json(result: Result) -> dict[str, Any]:
    leads = result._warm_up and [
        {"samples": len(lead), "first": _to_json(np.trim_zeros(lead, "b")), "onset": int(onset)}
        for lead, onset in zip(*on_host(result._warm_up), strict=True)
    ]
    return {
        "status": Status(int(result.status)).name,
        "iterations": int(result.iterations),
        "initial_state": result.initial_state,
        "trend": result._trend,
        **{name: _to_json(getattr(result, attribute)) for name, attribute in _ARRAYS.items()},
        "leads": leads,
        "outliers": result._outliers
        and [
            {"samples": len(mask), "at": np.flatnonzero(mask).tolist()} for mask in result._outliers
        ],
        "evidence": {name: _to_json(value) for name, value in result._evidence._asdict().items()},
    }


def _from_json(document: dict[str, Any]) -> Storable:
    blocks = [_block_from_json(block) for block in document["blocks"]]
    if document["kind"] == "TransferFunction":
        return blocks[0]
    model = Model(blocks, document["inputs"])
    if document["kind"] == "Model":
        return model
    fit, dtype = document["fit"], blocks[0].den.dtype
    if document["version"] == 1:
        fit = _upgraded(fit, model)
    arrays = {key: to_device(np.array(fit[name], float), dtype) for name, key in _ARRAYS.items()}
    count = len(model.param_names)
    if arrays["std"].shape != (count,) or arrays["_covariance"].shape != (count, count):
        raise ValueError(f"std and covariance do not match the model's {count} parameters.")
    evidence = {
        name: to_device(np.array(fit["evidence"][name], float), _KINDS.get(name, dtype))
        for name in Evidence._fields
    }
    return Result._of(
        model=model,
        **arrays,
        iterations=to_device(np.array(fit["iterations"]), np.int32),
        initial_state=fit["initial_state"],
        _status=to_device(np.array(Status[fit["status"]].value), np.int32),
        _warm_up=fit["leads"] and _warm_up_from_json(fit["leads"], dtype),
        _outliers=fit["outliers"]
        and tuple(
            to_device(np.isin(np.arange(o["samples"]), o["at"]), bool) for o in fit["outliers"]
        ),
        _evidence=Evidence(**evidence),
        _trend=range(3)[fit["trend"]],
        _spectral=False,
    )


def _warm_up_from_json(leads: list[dict[str, Any]], dtype: np.dtype) -> WarmUp:
    """Version 1 has no onset: its states are those at the first sample."""
    firsts = [np.array(lead["first"], float) for lead in leads]
    outputs = (
        np.pad(f, (0, lead["samples"] - len(f))) for f, lead in zip(firsts, leads, strict=True)
    )
    onsets = np.array([lead.get("onset", 0) for lead in leads])
    return WarmUp(
        tuple(to_device(output, dtype) for output in outputs), to_device(onsets, np.int32)
    )


def _upgraded(fit: dict[str, Any], model: Model) -> dict[str, Any]:
    """From version 1, which knew no drift, outliers, flaws or runners-up."""
    blocks, no_drift = len(model.blocks), np.zeros(np.shape(fit["offset"]))
    silent = {
        **dict.fromkeys(("drift_share", "depends", "smooth_outliers", "noise_at_input"), 0),
        "flaws": np.zeros((no_drift.size, len(FLAWS), 2 + 2 * LISTED_RUNS)),
        "gain_correlations": np.zeros((blocks, 3)),
        "input_novelty": np.ones(blocks),
        "input_periods": np.zeros(blocks),
        "runners_up": np.zeros((RUNNERS_UP, len(model.param_names))),
        "runner_up_excess": np.full(RUNNERS_UP, np.inf),
    }
    added = {"trend": int(fit["has_offset"]), "drift": no_drift, "drift_std": no_drift}
    return fit | added | {"outliers": None, "evidence": silent | fit["evidence"]}


def _block_from_json(stored: dict[str, Any]) -> TransferFunction:
    dtype = {"float32": np.float32, "float64": np.float64}[stored["dtype"]]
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
