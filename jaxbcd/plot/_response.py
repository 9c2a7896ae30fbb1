"""What the pictures of a frequency response share: their arguments, frequencies and decibels."""

from typing import Any

import numpy as np
from jaxtyping import Complex

from jaxbcd._base.arrays import as_numbers
from jaxbcd._models.model import require_matching
from jaxbcd._models.physical import Physical
from jaxbcd._models.realisation import as_blocks
from jaxbcd._models.response import Frequencies, polynomials
from jaxbcd._records.data import Data
from jaxbcd._records.frequency import FrequencyData
from jaxbcd._records.measurements import Records, are_responses, time_scales
from jaxbcd._validation import concrete_records, single_model

DECIBELS = 20 / np.log(10)
_MANY_MODES = 8


def decibels(response: Any) -> np.ndarray:
    return DECIBELS * np.log(np.where(response == 0, np.nan, np.abs(response)))


def model_and_records(source: Any, data: Any) -> tuple[Any, Records]:
    """Either may be missing, and data may come in the place of the model.

    The model is given as blocks, unless it is a function of s.
    """
    if data is None and isinstance(source, Data | FrequencyData | list | tuple):
        source, data = None, source
    records = () if data is None else concrete_records(data)
    if source is None and records:
        return None, records
    model = single_model(source)
    model = as_blocks(model) if has_poles(model) else model
    if records:
        require_matching(model._shape, records[0])
    return model, records


def has_poles(model: Any) -> bool:
    return not isinstance(model, Physical) or model._is_rational


def response_of(model: Any, omega: Frequencies) -> Complex[np.ndarray, "lines outputs inputs"]:
    return np.asarray(model.frequency_response(omega), complex).reshape(-1, *model._shape)


def frequencies(model: Any, records: Records, given: Any) -> Frequencies:
    """An even spread on a log axis, and more points around each lightly damped root."""
    if given is not None:
        return _as_frequencies(given)
    if not has_poles(model):
        if not records:
            raise ValueError("A function of s has no poles to set the band by. Pass data or omega.")
        model = None
    parts = [part for block in (model.blocks if model else ()) for part in polynomials(block)]
    finite = [np.nan_to_num(part, posinf=0, neginf=0) for part in parts if part.ndim == 1]
    roots = np.concatenate([np.zeros(0), *map(np.roots, finite)])
    roots = roots[roots != 0]
    sharp = roots[roots.imag > 5 * np.abs(roots.real)]
    # Many resonances need the room that a flat decade below them would take.
    margin = 2 if len(np.unique(sharp)) >= _MANY_MODES else 10
    low, high = _band(np.abs(roots) if len(roots) else np.ones(1), margin, records, bool(model))
    widths = np.maximum(np.abs(sharp.real), 1e-6 * sharp.imag)
    around = sharp.imag + widths * np.sinh(np.linspace(-3, 3, 30))[:, None]
    grid = np.union1d(np.geomspace(low, high, 500), around)
    return grid[(grid >= low) & (grid <= high)]


def _band(
    sizes: Frequencies, margin: int, records: Records, has_model: bool
) -> tuple[float, float]:
    low, high = sizes.min() / margin, sizes.max() * margin
    if not records:
        return low, high
    if are_responses(records):
        lines = np.concatenate([np.asarray(frf.omega, float) for frf in records])
        return lines[lines > 0].min() / 1.001, lines.max() * 1.001
    period, duration = map(float, time_scales(records))
    high, lowest = np.pi / period, 2 * np.pi / duration
    if not has_model:
        return min(lowest, high / 30), high
    slowest = max(sizes.min() / min(margin, 3), lowest / 10)
    return min(max(low, lowest), high / (3 * margin), slowest), high


def _as_frequencies(omega: Any) -> Frequencies:
    grid = np.unique(np.asarray(as_numbers("omega", omega), float))
    if len(grid) < 2 or not np.all((grid > 0) & np.isfinite(grid)):
        raise ValueError(
            "omega must hold two or more positive, finite frequencies, "
            "as from np.geomspace(0.1, 100, 500)."
        )
    return grid
