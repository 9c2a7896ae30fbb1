"""From what the file holds to what is fitted: its response, a band, weights, a part held out."""

from argparse import Namespace
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxbcd._base.messages import flag
from jaxbcd._cli.units import Units
from jaxbcd._files.reading import Reading
from jaxbcd._records.data import Data
from jaxbcd._records.frequency import FrequencyData, Weighting
from jaxbcd._records.measurements import with_auto_weight
from jaxbcd._validation.comparison import only_at

_FEWEST_SAMPLES, _FEWEST_LINES = 10, 3


class Record(NamedTuple):
    """What comes before `split` in `whole` is `fitted`, and the rest is held out.

    The `weight` of a response is "auto", "relative", "uniform" or "std".
    """

    whole: Data | FrequencyData
    fitted: Data | FrequencyData
    split: int | None = None
    weight: str | None = None

    @property
    def is_response(self) -> bool:
        return isinstance(self.whole, FrequencyData)


def record_to_fit(reading: Reading, options: Namespace) -> Record:
    data, share = reading.data, options.validate
    estimation = {name: getattr(options, name) for name in ("band_limited", "exponential_window")}
    if not options.spectral and (given := [name for name, on in estimation.items() if on]):
        raise ValueError(
            f"{flag(given[0])} says how to estimate a response from a time record. Pass --spectral "
            "too, or drop it."
        )
    if isinstance(data, Data) and not options.spectral:
        if options.band or options.weight:
            raise ValueError(
                f"{'--band' if options.band else '--weight'} is for a frequency response, and this "
                "is a time record. Drop it, or pass --spectral to fit the record's response."
            )
        return Record(data, data) if share is None else _without_its_end(data, share)
    _refuse_flags_of_time(options, is_estimated=isinstance(data, Data))
    response = FrequencyData.estimate(data, **estimation) if isinstance(data, Data) else data
    if options.band:
        response = _within(response, options.band, Units.of(reading))
    (response,) = (
        [_weighted(response, options.weight)] if options.weight else with_auto_weight((response,))
    )
    record = Record(response, response) if share is None else _without_some_lines(response, share)
    usual = response._weighting or ("uniform" if response.std is None else "std")
    return record._replace(weight=options.weight or usual)


def excitation_notices(
    data: Data, reading: Reading, arguments: dict[str, Any], is_part: bool
) -> Iterator[str]:
    """Where the `arguments` of the search leave a gain open, say which flag settles it.

    Raises:
        ValueError: If no fit could tell a gain.
    """
    state, where = arguments["initial_state"], "part that is fitted" if is_part else "record"
    outputs = (np.reshape(part, (len(data), -1)).T for part in (np.asarray(data.y), data._observed))
    if not any(seen.any() and np.ptp(y[seen]) for y, seen in zip(*outputs, strict=True)):
        raise ValueError(
            f"The output {reading.output!r} never changes in the {where}. Check --output."
        )
    for name, u in zip(reading.inputs, np.asarray(data.u).T, strict=True):
        changes = np.flatnonzero(np.diff(u))
        if not u.any():
            raise ValueError(f"The input {name!r} is zero throughout the {where}. Check --inputs.")
        if not len(changes) and (state == "steady" or (state != "zero" and arguments["offset"])):
            raise ValueError(
                f"The input {name!r} is constant throughout the {where}, as when the step came "
                "before the log, so its gain cannot be told from the offset and the initial state. "
                "If it stepped from rest at the first sample, pass --initial-state zero; if it was "
                "idle, leave it out of --inputs."
            )
        if len(changes) and changes[-1] < 0.05 * len(u) and state == "estimate":
            yield (
                f"The input {name!r} changes only at the very start, where its effect is hard to "
                "tell from the initial state. If the plant had settled before that, pass "
                "--initial-state steady."
            )


def _refuse_flags_of_time(options: Namespace, is_estimated: bool) -> None:
    asked = {
        "--offset": options.offset,
        "--initial-state": options.initial_state not in (None, "zero"),
        "--drift": options.drift,
        "--noise": options.noise,
        "--hold": options.hold != "zoh" and not is_estimated,
        "--spectral": options.spectral and not is_estimated,
    }
    if name := next((name for name, is_given in asked.items() if is_given), None):
        cause = "--spectral fits" if is_estimated else "the file holds"
        raise ValueError(
            f"{name} is for time records, and {cause} a frequency response. Drop {name}."
        )


def _within(response: FrequencyData, band: tuple[float, float], units: Units) -> FrequencyData:
    try:
        return response.band(hertz=np.divide(band, units.frequency_scale))
    except ValueError:
        low, high = units.band_of(response)
        raise ValueError(
            f"--band holds no line. They run from {low:g} to {high:g} {units.frequency}: choose a "
            "band that has some."
        ) from None


def _weighted(response: FrequencyData, weighting: Weighting) -> FrequencyData:
    """As numbers, which a search leaves as they are. A value that was interpolated keeps a zero."""

    def weighted(weight: Any) -> FrequencyData:
        kept = {name: getattr(response, name) for name in ("omega", "std", "coherence")}
        return FrequencyData(response.response, weight=weight, **kept)

    if weighting == "auto":
        return response._with_auto_weight()
    factors = weighted(weighting)._factors
    weights = 1.0 if factors is None else np.reshape(factors, response.response.shape) ** 2
    return weighted(weights if response._weights is None else weights * (response._weights > 0))


def _without_its_end(data: Data, share: float) -> Record:
    split = round((1 - share) * len(data))
    seen = data._observed.reshape(len(data), -1).sum(axis=1) > 0
    _require_both_parts(share, (seen[:split].sum(), seen[split:].sum()), _FEWEST_SAMPLES, "outputs")
    if data.hold != "periodic":
        return Record(data, data[:split], split)
    # A cut would break the whole periods that this hold needs.
    return Record(data, only_at(data, np.arange(len(data)) < split), split)


def _without_some_lines(response: FrequencyData, share: float) -> Record:
    """They are spread evenly, since no model can tell what lies beyond its band."""
    count, rising = round(share * len(response)), np.argsort(np.asarray(response.omega))
    split = len(response) - count
    _require_both_parts(share, (split, count), _FEWEST_LINES, "lines")
    held = ((np.arange(count) + 0.5) * len(response) / count).astype(int)
    whole = response[np.r_[np.delete(rising, held), rising[held]]]
    return Record(whole, whole[:split], split)


def _require_both_parts(share: float, counts: tuple[int, int], fewest: int, what: str) -> None:
    if min(counts) < fewest:
        raise ValueError(
            f"--validate {share:g} leaves {counts[0]} {what} to fit and {counts[1]} to test. "
            f"Choose a share that gives each {fewest} or more."
        )
