"""Whether the channels of a response each see a mode at a frequency of their own.

A roving sensor's mass does that. Around each peak, one pole for each channel is fitted, and is held
against the shared model. It runs outside a transform only.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxbcd._records.frequency import FrequencyData

Channels = Complex[np.ndarray, "channels lines"]

# A mode with more damping has no peak to compare.
_MOST_DAMPING = 0.1
# A sensor of a tenth of the modal mass lowers a mode by 5 %. Closer modes may be parts of one.
_ONE_PEAK = 0.05
# The lines of a peak reach this many half-power widths from it, where it has fallen by 18 dB.
_REACH = 4.0
# Each channel has 9 unknowns or more at a peak, so that these lines leave it over half their data.
_FEWEST_LINES = 16
# Frequencies disagree beyond this many standard errors, which hundreds of channels do not reach by
# chance. Unless that has split the mode, it must also exceed this share of the half-power width,
# and so spoil the peak by about as much.
_BEYOND_CHANCE, _MATTERS = 5.0, 0.05
# From within a quarter of the half-power width, Gauss-Newton steps end in about four.
_STEPS = 5


class _OwnPoles(NamedTuple):
    """Of each channel. `projected` takes the background and the pole's term out of any signals."""

    frequency: Float[np.ndarray, " channels"]
    std: Float[np.ndarray, " channels"]
    decay: float
    projected: Callable[[Channels], Channels]


def disagreements(
    frf: FrequencyData,
    frequency: Float[np.ndarray, " modes"],
    damping: Float[np.ndarray, " modes"],
    model_response: Callable[[], Any],
    is_missing_something: bool,
) -> Iterator[tuple[float, float]]:
    """The lowest and the highest ω that the channels give, for each peak on which they disagree."""
    omega, (outputs, inputs) = np.asarray(frf.omega, float), frf._shape
    measured = np.reshape(frf._matrix, (len(omega), -1)).T.astype(complex)
    factors = 1 if frf._factors is None else np.reshape(frf._factors, (len(omega), -1)).T
    factors = factors * np.ones(measured.shape) * measured.any(axis=1, keepdims=True)
    poles = (frequency * (1j - damping))[(damping > 0) & (damping < _MOST_DAMPING)]
    poles = poles[np.argsort(poles.imag)]
    starts = np.flatnonzero(np.diff(poles.imag) > _ONE_PEAK * poles.imag[1:]) + 1
    for peak in np.split(np.arange(len(poles)), starts):
        ends = poles.imag[peak]
        if len(peak) < 2 - is_missing_something or ends[0] < omega.min() or ends[-1] > omega.max():
            continue
        decay = float(np.median(-poles.real[peak]))
        distance = abs(omega - np.clip(omega, ends[0], ends[-1]))
        lines = np.argsort(distance)[: max(np.sum(distance < 2 * _REACH * decay), _FEWEST_LINES)]
        used = np.flatnonzero(np.count_nonzero(factors[:, lines], axis=1) >= _FEWEST_LINES)
        if len(used) < 2:
            continue
        at, beside = np.ix_(used, lines), poles[np.isin(range(len(poles)), peak[[0, -1]] + [-1, 1])]
        own = _own_poles(omega[lines], measured[at], factors[at], ends, decay, beside)
        low, high = (
            np.min(own.frequency + _BEYOND_CHANCE * own.std),
            np.max(own.frequency - _BEYOND_CHANCE * own.std),
        )
        if not high - low > _MATTERS * 2 * own.decay * (len(peak) == 1):
            continue
        missed = measured - np.reshape(model_response(), (len(omega), -1)).T
        ours, shared = (_energy(own.projected(left[at])) for left in (measured, missed))
        # BIC: a frequency for each channel, against the further modes that the model has here.
        added = len(used) - (len(peak) - 1) * 2 * (outputs + inputs)
        if 2 * len(lines) * np.log(ours / shared).sum() + added * np.log(2 * factors[at].size) < 0:
            is_clear = _BEYOND_CHANCE * own.std < high - low
            is_clear[np.argsort(own.std)[:2]] = True
            yield own.frequency[is_clear].min(), own.frequency[is_clear].max()


def _own_poles(
    omega: Float[np.ndarray, " lines"],
    measured: Channels,
    factors: Float[np.ndarray, "channels lines"],
    shared: Float[np.ndarray, " modes"],
    decay: float,
    beside: Complex[np.ndarray, " neighbours"],
) -> _OwnPoles:
    """One rate of decay for all. Other modes are a parabola, and the poles `beside` this peak."""
    s, across = 1j * omega, (omega - omega.mean()) / np.ptp(omega)
    background = np.c_[np.vander(across, 3), 1 / (s[:, None] - beside)]
    axes = np.linalg.qr(factors[..., None] * background)[0]

    def novel(signals: Channels) -> Channels:
        weighted = factors * signals
        return weighted - (axes @ (axes.conj().mT @ weighted[..., None]))[..., 0]

    def along(term: Channels, signals: Channels) -> Complex[np.ndarray, "channels 1"]:
        return ((term.conj() * signals).sum(axis=1) / _energy(term))[:, None]

    target = novel(measured)
    step = max(decay, np.ptp(omega) / len(omega))
    trials = np.arange(shared[0] - _REACH * step, shared[-1] + _REACH * step, step)
    terms = (novel(1 / (s + decay - 1j * trial)) for trial in trials)
    frequency = trials[np.argmax([_energy(t * along(t, target)) for t in terms], axis=0)]
    for _ in range(_STEPS):
        fraction = 1 / (s + decay - 1j * frequency[:, None])
        term = novel(fraction)
        slope = along(term, target) * novel(fraction**2)
        slope, error = (part - term * along(term, part) for part in (slope, target))
        change, information = along(slope, error)[:, 0], _energy(slope) / _energy(error)
        frequency = frequency + np.clip(change.imag, -step, step)
        fall = np.average(change.real, weights=information)
        decay = float(np.clip(decay - fall, decay / 2, 2 * decay))
    std = (2 * (len(omega) - background.shape[1] - 2) * information) ** -0.5
    # Far from the lines, a pole only adds to the background.
    std[(frequency < omega.min()) | (frequency > omega.max())] = np.inf
    return _OwnPoles(frequency, std, decay, lambda z: novel(z) - term * along(term, novel(z)))


def _energy(signals: Channels) -> Float[np.ndarray, " channels"]:
    return (abs(signals) ** 2).sum(axis=1) + np.finfo(float).tiny ** 0.5
