"""What holds for time records and frequency responses alike."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxbcd._base.arrays import is_traced, namespace, on_host
from jaxbcd._records.data import Data, as_records, require_alike
from jaxbcd._records.frequency import FrequencyData
from jaxbcd._records.noise_floor import alive, noise_law, relative_to_mean

Measured = Data | FrequencyData | Sequence[Data] | Sequence[FrequencyData]
# All `Data`, or all `FrequencyData`.
Records = tuple[Any, ...]


def as_measurements(data: Any) -> Records:
    """One record or response, or a list of one kind, as a tuple."""
    given: Records = tuple(data) if isinstance(data, list | tuple) else (data,)
    kinds = [isinstance(record, FrequencyData) for record in given]
    if not any(kinds):
        return as_records(data)
    if not all(kinds):
        raise ValueError(
            "data mixes frequency responses with something else. Pass one kind; "
            "FrequencyData.estimate turns time records into a response."
        )
    require_alike(given, any(frf.omega.ndim != 1 for frf in given))
    if len({frf._weighting == "auto" for frf in given}) > 1:
        raise ValueError(
            'Only some of the responses have weight="auto", which also sets how they count against '
            "each other. Give it to all of them, or to none."
        )
    return given


def are_responses(records: Records) -> bool:
    return isinstance(records[0], FrequencyData)


def are_sound(records: Records) -> Any:
    """The checks on values that constructors cannot make while they are traced."""
    return namespace(records).stack([data._is_sound() for data in records]).all()


def of_output(data: Any, output: int) -> Any:
    """A record or a response with one of its outputs alone."""
    names = ("y", "mask") if isinstance(data, Data) else ("response", "std", "_weights")
    fields = {name: getattr(data, name) for name in names}
    return data._replace(**{name: v[:, output] for name, v in fields.items() if v is not None})


def has_reference(records: Records) -> bool:
    return not are_responses(records) and records[0].reference is not None


def weighs_itself(records: Records) -> bool:
    """Whether there are several outputs, and their weights are left to their residuals."""
    has_weights = are_responses(records) and not all(frf._weighs_itself for frf in records)
    return records[0]._shape[0] > 1 and not has_weights


def has_auto_weight(records: Records) -> bool:
    return are_responses(records) and records[0]._weighting == "auto"


def with_auto_weight(records: Records) -> Records:
    """Responses whose noise is not stated get `weight="auto"`, of which "relative" is one end."""
    is_unstated = are_responses(records) and all(
        frf.std is None and (frf._weighs_itself or frf._weighting == "relative") for frf in records
    )
    if not is_unstated or has_auto_weight(records):
        return records
    return tuple(frf._with_auto_weight() for frf in records)


def weighted_for(records: Records, responses: Sequence[Any]) -> Records:
    """With the weights that `weight="auto"` gives for a model that has these `responses`."""
    if not has_auto_weight(records):
        return records
    xp = namespace(records, responses)

    def of_response(frf: FrequencyData, fitted: Any) -> tuple[Any, ...]:
        given = (frf._factors > 0) & frf._measured[:, None, None]  # type: ignore[operator]
        parts = frf._matrix, fitted.reshape(frf._matrix.shape), given
        measured, fitted, given = (xp.moveaxis(part, 0, -1) for part in parts)
        seen = alive(measured, given)
        sizes, squares = (z.real**2 + z.imag**2 for z in (fitted, measured - fitted))
        return -noise_law(sizes, squares, seen).log_variance, seen, given

    each = map(of_response, on_host(records), responses)
    logs, seen, given = (xp.concatenate(parts, axis=-1) for parts in zip(*each, strict=True))
    weights = xp.moveaxis(given * xp.exp(relative_to_mean(logs, seen, (1, 2))), -1, 0)
    pairs = zip(records, xp.split(weights, np.cumsum(list(map(len, records)))[:-1]), strict=True)
    return tuple(frf._replace(_weights=own.reshape(frf.response.shape)) for frf, own in pairs)


def time_scales(records: Records) -> tuple[Any, Any]:
    """The shortest period and the longest duration, or those that the band of a response needs."""
    xp = namespace(records)
    if not are_responses(records):
        periods, durations = xp.stack([xp.stack([d.dt, d.dt * len(d)]) for d in records], axis=1)
        return periods.min(), durations.max()
    omega = xp.concatenate([frf.omega for frf in records])
    return np.pi / omega.max(), 2 * np.pi / xp.where(omega > 0, omega, np.inf).min()


def within_stated_noise(records: Records, cost: Any) -> Any:
    """Whether V is what `std` leads one to expect. An estimate's noise is smooth in frequency."""
    stated = are_responses(records) and all(f.std is not None and f.weight is None for f in records)
    # An estimate has few independent lines, and an uncertain `std`, so its V varies more.
    most = 2 if stated and all(frf.coherence is not None for frf in records) else 1.25
    return stated & (cost > 0.5) & (cost < most)


def observed_samples(records: Records) -> int:
    """How many real numbers were observed. Behind a traced mask or weight, all count."""

    def count(data: Any) -> int:
        if isinstance(data, Data):
            return data.y.size if is_traced(data.mask) else int(data._observed.sum())
        counts_all = data._weights is None or is_traced(data._weights)
        return 2 * (data.response.size if counts_all else int(np.count_nonzero(data._weights)))

    return sum(map(count, records))


def observed_values(
    records: Records, signals: Sequence[Any] | None = None
) -> list[Float[np.ndarray, " observed"]]:
    """For each record, its output or else its one of `signals`, where the output was observed.

    Of a response these are the weighted real and imaginary parts, whose mean square is as in V.
    """

    def values(data: Any, signal: Any) -> np.ndarray:
        if isinstance(data, Data):
            return np.asarray(data.y if signal is None else signal, float)[data._observed]
        data = on_host(data)
        lines = np.reshape(data.response if signal is None else signal, data._matrix.shape)
        factors = np.ones(lines.shape) if data._factors is None else data._factors
        return np.asarray((2**0.5 * factors * lines).T[factors.T > 0], complex).view(float)

    return list(map(values, records, [None] * len(records) if signals is None else signals))


def output_variance(records: Records) -> float:
    """The mean square of the observed outputs: about each record's mean, if it is in time."""

    def squares(y: np.ndarray) -> float:
        # The mean of a constant is not exact until its level is taken out.
        return float(y @ y if are_responses(records) else len(y) * np.var(y - y[0]))

    return sum(squares(y) for y in observed_values(records) if len(y)) / observed_samples(records)
