"""What a tuned loop does: its margins, and its responses to a step of set point and of load."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxbcd._tuning.loop import axis_crossings

Response = Callable[[Float[np.ndarray, " frequencies"]], Complex[np.ndarray, " frequencies"]]

# A response has settled once it stays within this share of the step, or of its own peak.
SETTLED = 0.05
# The radians that the crossover, and the fastest resonance, turn by in a step of time.
_AT_CROSSOVER, _AT_RESONANCE = 0.01, 0.2
_LENGTHS = (2**14, 2**16, 2**18, 2**20)
# The steps of time over which a jump is smeared, and what may be left of a response at its end.
_LEAD, _LEFT = 64, 1e-3


class Margins(NamedTuple):
    """Of the loop with the model itself. A margin that nothing limits is infinite.

    Attributes:
        sensitivity: The peak of 1 / |1 + L|.
        gain: The factor by which the gain may rise before the loop is unstable.
        gain_reduction: The factor by which it may fall.
        phase: The least change of phase that makes it unstable, in degrees.
        delay: The least further delay that does.
        crossover: The highest frequency at which |L| is 1, in radians per unit of time.
    """

    sensitivity: float
    gain: float
    gain_reduction: float
    phase: float
    delay: float
    crossover: float


class Steps(NamedTuple):
    """The output after a unit step of the set point, and of a load at the plant's input."""

    t: Float[np.ndarray, " times"]
    set_point: Float[np.ndarray, " times"]
    load: Float[np.ndarray, " times"]

    @property
    def overshoot(self) -> float:
        """Of the set point, as a share of the step."""
        return max(float(self.set_point.max()) - 1, 0.0)

    @property
    def settling_time(self) -> float:
        """From which the output stays within 5 % of the set point."""
        return self._last_beyond(self.set_point - 1, SETTLED)

    @property
    def load_peak(self) -> float:
        return float(abs(self.load).max())

    @property
    def recovery_time(self) -> float:
        """From which the effect of the load stays below 5 % of its peak."""
        return self._last_beyond(self.load, SETTLED * self.load_peak)

    @property
    def load_error(self) -> float:
        """The integral of the absolute error that the load causes."""
        return float(abs(self.load).sum() * self.t[1])

    def _last_beyond(self, error: np.ndarray, limit: float) -> float:
        return float(np.max(self.t * (abs(error) > limit)))


def margins_of(loop: Complex[np.ndarray, " frequencies"], omega: np.ndarray) -> Margins:
    """Of a stable loop."""
    where, size = -axis_crossings(loop[None])[1], abs(loop)
    place = np.flatnonzero((size[1:] < 1) != (size[:-1] < 1))
    share = (1 - size[place]) / (size[place + 1] - size[place])
    crossovers, points = (v[place] + share * (v[place + 1] - v[place]) for v in (omega, loop))
    lags = np.angle(-points)
    with np.errstate(divide="ignore"):
        gain = 1 / where[where < 1].max(initial=0)
    return Margins(
        float(1 / abs(1 + loop).min()),
        float(gain),
        float(where[where > 1].min(initial=np.inf)),
        float(np.degrees(abs(lags).min())),
        float((lags % (2 * np.pi) / crossovers).min()),
        float(crossovers.max()),
    )


def steps_of(controller: Response, plant: Response, crossover: float, resonance: float) -> Steps:
    """By Fourier's transform of the closed loop, over a time that is long enough for it to settle.

    A loop that is too slow beside its resonance for the longest transform gives NaN.
    """
    dt = 1 / max(crossover / _AT_CROSSOVER, resonance / _AT_RESONANCE)
    for length in _LENGTHS:
        omega = 2 * np.pi * np.fft.rfftfreq(length, dt)[1:]
        c, g = controller(omega), plant(omega)
        # The window keeps a jump from ringing. Integral action gives the values at zero.
        closed = np.stack([c * g, g]) / (1 + c * g) * np.cos(omega * dt / 2) ** 2
        impulses = np.roll(np.fft.irfft(np.hstack([[[1], [0]], closed])), _LEAD, axis=1)
        steps = (np.cumsum(impulses, axis=1) - impulses / 2)[:, _LEAD:]
        errors = abs(steps - [[1], [0]])
        end = np.flatnonzero((errors > _LEFT * errors.max(axis=1, keepdims=True)).any(axis=0))[-1]
        if end < length / 2:
            return Steps(dt * np.arange(end + 1), *steps[:, : end + 1])
    return Steps(*np.full((3, 2), np.nan))
