"""A frequency response from time records: the checks, the choice of method, and the units."""

import warnings
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Literal, NamedTuple, get_args

import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxbcd._base.arrays import as_count, is_traced
from jaxbcd._base.messages import Message
from jaxbcd._filters import Hold
from jaxbcd._records.aliases import aliases_in, hold_response
from jaxbcd._records.data import Data, as_records
from jaxbcd._records.hits import find_hits, is_rounded
from jaxbcd._records.impact import impact
from jaxbcd._records.line_fit import Columns, Spectrum
from jaxbcd._records.local_polynomial import local_polynomial
from jaxbcd._records.periods import SHORTEST_PERIOD
from jaxbcd._records.rational import Lines
from jaxbcd._records.resampling import Signals, evenly_sampled
from jaxbcd._records.welch import SHORTEST_SEGMENT, welch
from jaxbcd._records.whole_periods import whole_periods

Method = Literal["periodic", "local", "h1", "impact"]

_METHODS: dict[Method, Callable[..., Spectrum]] = {
    "periodic": whole_periods,
    "local": local_polynomial,
    "h1": welch,
    "impact": impact,
}
# The method that each setting belongs to, and the least value of the setting.
_SETTINGS = {
    "period": ("periodic", SHORTEST_PERIOD),
    "width": ("local", 1),
    "segment": ("h1", SHORTEST_SEGMENT),
}
# The bias from feedback falls as exp(−ratio), with the ratio of what the reference explains in the
# estimate of S_ur to the noise in it.
_WEAKEST_REFERENCE = 5
# How far the frequencies of two records may differ, as a share.
_SAME_DT = 1e-6
_WINDOW = Message("exponential_window", "--exponential-window")


class Estimate(NamedTuple):
    """A response at some lines. `std` is infinite where a line tells nothing.

    About `overlap` neighbouring lines hold as much as one independent line would.
    """

    omega: Float[np.ndarray, " lines"]
    response: Complex[np.ndarray, "lines outputs inputs"]
    std: Float[np.ndarray, "lines outputs inputs"]
    coherence: Float[np.ndarray, "lines outputs"]
    overlap: float


def estimate_response(
    data: Data | Sequence[Data],
    method: Method | None = None,
    *,
    band_limited: bool = False,
    exponential_window: float | None = None,
    as_sampled: bool = False,
    **settings: int | None,
) -> Estimate:
    """As `FrequencyData.estimate`, but some input may be unknown at every line.

    With `as_sampled`, the hold and the aliases are left in, for a caller that has a model of them.
    """
    records = _as_alike(data)
    if not isinstance(band_limited, bool | np.bool_):
        raise ValueError(f"band_limited is {band_limited!r}. Pass True or False.")
    hold: Hold = "periodic" if band_limited else records[0].hold
    signals, intact = zip(*(evenly_sampled(record, hold) for record in records), strict=True)
    if exponential_window is not None:
        signals = tuple(
            _without_window(x, record, exponential_window)
            for x, record in zip(signals, records, strict=True)
        )
    columns = _columns(records[0])
    given = {name: value for name, value in settings.items() if value is not None}
    method = _chosen(method, given, records[0].hold, signals, columns)
    setting = next((as_count(name, given[name], _SETTINGS[name][1]) for name in given), None)
    sampled = _sampled_response(records, signals, min(intact), method, setting)
    if as_sampled or hold == "periodic":
        return sampled
    if method == "impact" and hold == "zoh":
        _warn_if_not_held(signals[0][:, columns.u])
    return _without_hold(sampled, float(records[0].dt), hold)


def _sampled_response(
    records: Sequence[Data],
    signals: Sequence[Signals],
    intact: float,
    method: Method,
    setting: int | None,
) -> Estimate:
    """From the samples of u to those of y, within the `intact` share of the band."""
    columns = _columns(records[0])
    # The mean of a constant is not exact until its level is taken out.
    centred = [(x - x[0]) - (x - x[0]).mean(0) for x in signals]
    scales = np.sqrt(sum(np.sum(x**2, axis=0) for x in centred) / sum(map(len, centred)))
    scales[scales == 0] = 1
    # Hits find their own levels of rest.
    scaled = [x / scales for x in (signals if method == "impact" else centred)]
    found = _METHODS[method](scaled, columns, setting)

    fit, cycles = found.fit, found.lines / found.length
    known = np.isfinite(fit.spread)
    _require_apart(known, method, columns)
    if columns.drive != columns.u:
        known &= _follows_reference(found, columns)
    kept = known.any(1) & (2 * cycles <= intact)
    if not kept.any():
        raise ValueError(
            "The gaps in the data spoil every excited line. "
            + Message(
                "Cut it into records without long gaps, and pass those as a list.",
                "Fit a stretch without long gaps, or drop --spectral.",
            )
        )
    rounding = max(float(np.finfo(record.y.dtype).eps) for record in records)
    variance = np.maximum(fit.noise.variance, rounding**2)[..., None]
    std = np.sqrt(variance * np.where(known, fit.spread, np.inf)[:, None])
    unexplained = fit.noise.unexplained[:, columns.y] / fit.noise.freedom
    coherence = 1 - np.minimum(unexplained, fit.power) / np.maximum(fit.power, 1e-300)
    omega = 2 * np.pi * cycles / float(records[0].dt)
    units = scales[columns.y, None] / scales[columns.u]
    std = np.maximum(std, rounding * np.abs(fit.response)) * units
    parts = omega, fit.response * units, std, coherence * (fit.power > 0)
    return Estimate._make([*(part[kept] for part in parts), found.overlap])


def completed(found: Estimate) -> tuple[Estimate, Float[np.ndarray, "lines outputs inputs"] | None]:
    """With finite values in place of the unknown ones, and then weights that leave those out."""
    known = np.isfinite(found.std)
    if known.all():
        return found, None
    if len(missing := np.flatnonzero(~known.any((0, 1)))):
        raise ValueError(
            f"The data tells nothing of input {missing[0]}: it is constant, or moves only with "
            "the others. Leave it out, or add a record in which it is excited by itself."
        )
    response = found.response.copy()
    for output, column in np.ndindex(response.shape[1:]):
        at = known[:, output, column]
        entry = response[:, output, column]
        entry[~at] = np.interp(found.omega[~at], found.omega[at], entry[at])
    largest = np.max(np.abs(response) + np.where(known, found.std, 0), axis=0)
    std = np.where(known, found.std, largest)
    return found._replace(response=response, std=std), found.std**-2.0


def _without_hold(sampled: Estimate, dt: float, hold: Hold) -> Estimate:
    """The response of the continuous system: less the aliases, and over the hold."""
    angles, response = sampled.omega * dt, sampled.response.copy()
    for output, column in np.ndindex(response.shape[1:]):
        values, std = response[:, output, column], sampled.std[:, output, column]
        if (known := np.isfinite(std)).any():
            lines = Lines(angles[known], values[known], std[known], sampled.overlap)
            values[known] -= aliases_in(lines, hold)
    held = hold_response(angles, hold)[:, None, None]
    return sampled._replace(response=response / held, std=sampled.std / np.abs(held))


def _without_window(signals: Signals, record: Data, time_constant: float) -> Signals:
    """The signals as they were before an analyser multiplied them by exp(−t/time_constant)."""
    is_number = isinstance(time_constant, Real) or getattr(time_constant, "shape", None) == ()
    if not is_number or isinstance(time_constant, bool) or not time_constant > 0:
        raise ValueError(
            _WINDOW + f" is {time_constant!r}. Pass the time constant τ of the window "
            "exp(−t/τ), above zero and in the unit of dt."
        )
    exponents = np.arange(len(signals)) * float(record.dt) / float(time_constant)
    if exponents[-1] > -np.log(np.finfo(record.y.dtype).eps):
        raise ValueError(
            _WINDOW + f" is {time_constant:g}, which would leave nothing of the end of a "
            f"record that lasts {len(record) * float(record.dt):g}. Pass the time constant in the "
            "unit of dt. A window that ends at a share q has τ = duration / ln(1/q)."
        )
    return signals * np.exp(exponents)[:, None]


def _warn_if_not_held(inputs: Signals) -> None:
    if any(is_rounded(inputs, hit) for hit in find_hits(inputs)):
        warnings.warn(
            "The input looks like a hammer's force, but is taken as held between samples, which "
            "shifts the phase by half a sample. If it was measured, pass "
            + Message("band_limited=True.", "--spectral --band-limited."),
            stacklevel=4,
        )


def _as_alike(data: Data | Sequence[Data]) -> tuple[Data, ...]:
    if is_traced(data):
        raise ValueError(
            "data is traced, but which lines are kept depends on its values. Call "
            "FrequencyData.estimate outside jit, vmap and grad, and pass its result in."
        )
    records = as_records(data)
    traits: dict[str, list] = {
        "holds": [record.hold for record in records],
        "numbers of references": [_references(record) for record in records],
    }
    for what, values in traits.items():
        if len(set(values)) > 1:
            raise ValueError(
                f"The records have different {what}: {values}. Give each the same, or estimate "
                "them one at a time."
            )
    periods = [float(record.dt) for record in records]
    if np.ptp(periods) > _SAME_DT * min(periods):
        raise ValueError(
            f"The records have different sampling periods: {periods}. Resample them to one dt, "
            "or estimate them one at a time."
        )
    return records


def _references(record: Data) -> int:
    return 0 if record.reference is None else record.reference.shape[1]


def _columns(record: Data) -> Columns:
    (outputs, inputs), references = record._shape, _references(record)
    if 0 < references < inputs:
        raise ValueError(
            f"The data has {references} reference(s) for {inputs} inputs, too few to tell the "
            "inputs apart. Give a reference for each input; an input from outside the loop is "
            "its own."
        )
    u, y = slice(0, inputs), slice(inputs, inputs + outputs)
    return Columns(u, y, slice(y.stop, y.stop + references) if references else u)


def _chosen(
    method: Method | None,
    settings: dict[str, int],
    hold: Hold,
    signals: Sequence[Signals],
    columns: Columns,
) -> Method:
    if method is None and (hold == "periodic" or "period" in settings):
        method = "periodic"
    elif method is None:
        may_be_hits = not settings and columns.drive == columns.u
        are_hits = may_be_hits and all(find_hits(x[:, columns.u]) for x in signals)
        method = "impact" if are_hits else "local"
    if method not in get_args(Method):
        raise ValueError(
            f'method is {method!r}. Use "periodic", "local", "h1" or "impact", or leave it out.'
        )
    for name in settings:
        if (other := _SETTINGS[name][0]) != method:
            raise ValueError(
                f'{name} belongs to method="{other}", and the method here is "{method}". '
                f'Pass method="{other}", or leave {name} out.'
            )
    return method


def _require_apart(known: Bool[np.ndarray, "lines inputs"], method: str, columns: Columns) -> None:
    if known.any():
        return
    inputs = known.shape[1]
    if method == "periodic" and inputs > 1:
        raise ValueError(
            f"The {inputs} inputs share their lines, and the records do not tell them apart. "
            + Message(
                f"Pass {inputs} or more records with independent phases, give each input "
                'lines of its own, or use method="local".',
                "Give each input lines of its own, or drop --hold periodic.",
            )
        )
    raise ValueError(
        "No line is excited well enough to tell the response from the transient, or the "
        "inputs from each other. Use "
        f"{'inputs' if columns.drive == columns.u else 'references'} that vary throughout and "
        "independently, " + Message("or fit the record itself.", "or drop --spectral.")
    )


def _follows_reference(found: Spectrum, columns: Columns) -> Bool[np.ndarray, "lines inputs"]:
    """Where the reference moves each input by enough to stand out from the noise in the loop."""
    from scipy.ndimage import median_filter

    noise = found.fit.noise
    stray = np.maximum(noise.unexplained[:, columns.u] / noise.freedom, 1e-300)
    # Judged by itself, a line would be kept where the noise had raised it, which is a bias too.
    size = 8 * round(found.overlap) + 1
    typical = [median_filter(column, size) for column in (found.fit.spread * stray).T]
    # Inputs that take turns at the lines are unknown at most of them.
    shares = np.where(np.isfinite(typical), typical, (found.fit.spread * stray).T).T
    follows = shares < 1 / _WEAKEST_REFERENCE
    if not (follows & np.isfinite(found.fit.spread)).any():
        raise ValueError(
            "The reference explains too little of the input at every line. Use a stronger "
            "one, or "
            + Message(
                "average more: more periods, a larger width or a shorter segment.",
                "record for longer.",
            )
        )
    return follows
