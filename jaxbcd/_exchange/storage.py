"""Models and results as JSON files."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from jaxbcd._base.arrays import is_traced, on_device, on_host, to_device
from jaxbcd._base.atomic import write_atomically
from jaxbcd._exchange.stored_models import model_from_json, model_to_json, to_json
from jaxbcd._models.any_model import LinearModel, as_any_model
from jaxbcd._models.modal_model import ModalModel, has_paths
from jaxbcd._models.model import Model, as_model
from jaxbcd._models.transfer_function import TransferFunction
from jaxbcd._objective import WarmUp
from jaxbcd._results.covariance import Factors
from jaxbcd._results.evidence import FLAWS, LISTED_RUNS, RUNNERS_UP, Evidence
from jaxbcd._results.noise_model import NoiseModel
from jaxbcd._results.paths import joined_paths
from jaxbcd._results.result import Result
from jaxbcd._results.status import Status

Storable = TransferFunction | LinearModel | Result

_VERSION = 4
_MOST_BYTES = 2**28
# The name in the file, and the attribute of a result.
_ARRAYS = {
    **{name: name for name in ("cost", "fit_percent", "std", "offset", "offset_std")},
    **{name: name for name in ("drift", "drift_std")},
    "fit_percents": "_percents",
    "history": "_history",
    "transients": "_transients",
}
_FLAGS = (
    *("at_bound", "depends", "feedback", "stand_ins", "reversed", "controlled"),
    *("constant_inputs", "wanders", "structured", "chosen"),
)
_KINDS: dict[str, Any] = {**dict.fromkeys(_FLAGS, bool), "flaws": np.int32}


def save(path: str | os.PathLike[str], item: Storable) -> None:
    """Write a transfer function, a model or a result as JSON, from which `load` gets it exactly.

    The file is replaced in one step, so a failure leaves what was there before.
    """
    if not isinstance(item, Storable):
        raise ValueError(
            f"A {type(item).__name__} cannot be saved. Call save(path, item) with a model "
            "or a Result."
        )
    model = item.model if isinstance(item, Result) else item
    if is_traced(item) or as_any_model(model)._is_batch:
        raise ValueError(
            "Only one item can be saved, outside jit, vmap and grad. "
            "Pick it from a batch with jax.tree.map(lambda leaf: leaf[0], batch)."
        )
    # Such models are as they were in version 1, which older releases can then still read.
    is_as_released = isinstance(item, Model | TransferFunction) and as_model(item)._shape[0] == 1
    document: dict[str, Any] = {
        "format": "jaxbcd",
        "version": 1 if is_as_released else _VERSION,
        "kind": type(item).__name__,
        **model_to_json(model, item._evidence.lines if isinstance(item, Result) else None),
    }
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


def _fit_to_json(result: Result) -> dict[str, Any]:
    if result._paths:
        # The joint cost and history depend on the weights of the records, which are not stored.
        joint = {"cost": to_json(result.cost), "history": to_json(result._history)}
        return joint | {"paths": list(map(_fit_to_json, result._paths))}
    leads = result._warm_up and [
        {"samples": len(lead), "first": to_json(np.trim_zeros(lead, "b")), "onset": int(onset)}
        for lead, onset in zip(*on_host(result._warm_up), strict=True)
    ]
    return {
        "status": Status(int(result.status)).name,
        "iterations": int(result.iterations),
        "initial_state": result.initial_state,
        "trend": result._trend,
        "spectral": result._spectral,
        "stable": result._stable,
        "noise": result._noise and _fields_to_json(vars(result._noise)),
        **(
            {"factors": _fields_to_json(result._covariance._asdict())}
            if result._is_separable
            else {"covariance": to_json(result._covariance)}
        ),
        **{name: to_json(getattr(result, attribute)) for name, attribute in _ARRAYS.items()},
        "leads": leads,
        "outliers": result._outliers
        and [
            {"samples": mask.shape, "at": np.flatnonzero(mask).tolist()}
            for mask in result._outliers
        ],
        "evidence": _fields_to_json(result._evidence._asdict()),
    }


def _fields_to_json(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: to_json(value) for name, value in fields.items() if value is not None}


def _from_json(document: dict[str, Any]) -> Storable:
    model = model_from_json(document)
    if document["kind"] in ("TransferFunction", "Model", "ModalModel", "StateSpace", "Physical"):
        return model
    assert not isinstance(model, TransferFunction)
    fit = document["fit"]
    for upgrade in (_from_version_1, _from_version_2, _from_version_3)[document["version"] - 1 :]:
        fit = upgrade(fit, model)
    return _result_from_json(fit, model)


def _result_from_json(fit: dict[str, Any], model: Any) -> Result:
    dtype, count = model.params.dtype, len(model.param_names)

    def array(values: Any, name: str = "") -> Any:
        return to_device(np.array(values, float), _KINDS.get(name, dtype))

    def built(kind: Any, fields: dict[str, Any]) -> Any:
        return kind(**{name: array(values, name) for name, values in fields.items()})

    if has_paths(model):
        pairs = zip(fit["paths"], model._each_output, strict=True)
        joined = joined_paths(
            on_host(model), on_host([_result_from_json(*p) for p in pairs]), False
        )
        return on_device(joined._replace(cost=array(fit["cost"]), _history=array(fit["history"])))
    arrays = {key: array(fit[name]) for name, key in _ARRAYS.items()}
    if "factors" in fit:
        covariance = built(Factors, fit["factors"])
        matches = covariance.by_own.shape[:2] == model._places[1].shape
    else:
        covariance = array(fit["covariance"])
        matches = covariance.shape == (count, count)
    if arrays["std"].shape != (count,) or not matches:
        raise ValueError(f"std and covariance do not match the model's {count} parameters.")
    return Result._of(
        model=model,
        **arrays,
        iterations=to_device(np.array(fit["iterations"]), np.int32),
        initial_state=fit["initial_state"],
        _status=to_device(np.array(Status[fit["status"]].value), np.int32),
        _warm_up=fit["leads"] and _warm_up_from_json(fit["leads"], dtype),
        _outliers=fit["outliers"]
        and tuple(
            to_device(
                np.isin(np.arange(np.prod(o["samples"])), o["at"]).reshape(o["samples"]), bool
            )
            for o in fit["outliers"]
        ),
        _covariance=covariance,
        _evidence=built(Evidence, fit["evidence"]),
        _noise=fit["noise"] and built(NoiseModel, fit["noise"]),
        _trend=range(3)[fit["trend"]],
        _spectral=bool(fit["spectral"]),
        _stable=bool(fit["stable"]),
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


def _from_version_3(fit: dict[str, Any], model: Any) -> dict[str, Any]:
    """A modal fit, or one with several outputs, had evidence of its own kind, and less of it."""
    if "factors" not in fit:
        return fit | {"fit_percents": [fit["fit_percent"]]}
    old, names = fit["evidence"], np.array(model.param_names)
    at_bound = np.char.startswith(names, "delay") & np.isin(model.params, model._ranges)
    at_bound |= np.char.startswith(names, "delay") & bool(old["delay_at_bound"]) & ~at_bound.any()
    if not isinstance(model, ModalModel):
        # It did not say which of a block's coefficients was at its bound.
        blocks = np.flatnonzero(old["poles_at_bound"])
        at_bound |= np.isin(names, [f"a{model.blocks[i].order.poles}[{i}]" for i in blocks])
    kept = ("samples", "unknowns", "significance", "input_novelty", "depends")
    unknown = (
        "period",
        "duration",
        "transient_share",
        "drift_share",
        "feedback",
        "smooth_outliers",
    )
    evidence = {name: old[name] for name in kept} | dict.fromkeys(unknown, 0)
    evidence |= {
        "at_bound": at_bound,
        "offset_share": old["has_level"],
        "flaws": np.zeros((1, len(FLAWS), 2 + 2 * LISTED_RUNS)),
        "stand_ins": old["poles_at_bound"],
    }
    return fit | {"fit_percents": old["percents"], "evidence": evidence}


def _from_version_2(fit: dict[str, Any], model: Any) -> dict[str, Any]:
    """It knew only stable fits of one output to time records, with no noise model."""
    evidence = {"feedback": False} | fit["evidence"]
    return fit | {"spectral": False, "stable": True, "noise": None, "evidence": evidence}


def _from_version_1(fit: dict[str, Any], model: Any) -> dict[str, Any]:
    """It knew no drift, outliers, flaws or runners-up."""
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
