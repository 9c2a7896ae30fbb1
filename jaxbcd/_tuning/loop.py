"""What a loop must meet, judged on its frequency response L = C·G, so that delays are exact."""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxbcd._base.arrays import namespace

# The time constant of the derivative's filter is the derivative time over this, the usual N.
FILTER_RATIO = 10.0


class Gains(NamedTuple):
    """C = kp (1 + td s / (td s / N + 1)) + ki / s."""

    kp: Any
    ki: Any
    td: Any

    def response(self, omega: Any) -> Complex[Any, "..."]:
        s = 1j * omega
        return self.kp * (1 + self.td * s / (self.td * s / FILTER_RATIO + 1)) + self.ki / s

    def moved(self, step: Float[Any, " 3"], unit: Any) -> "Gains":
        """The step of kp is in this `unit`, and the others are relative."""
        exp = namespace(self, step).exp
        return Gains(self.kp + step[0] * unit, self.ki * exp(step[1]), self.td * exp(step[2]))


class Rule(IntEnum):
    """Where L must be, within a cell of the grid. `distance` is 1 over the limit on sensitivity."""

    SENSITIVITY = 0  # at least `distance` from −1
    ANY_PHASE = 1  # so small that no phase brings it closer, where a delay turns it too quickly
    ROLLED_OFF = 2  # within the unit circle, beyond the highest crossover


def slack(loop: Complex[Any, "... 3"], rule: Any, distance: float) -> Float[Any, "..."]:
    """How well L keeps a rule within a cell. It is negative where the rule is broken."""
    xp, (middle, slope, curvature) = namespace(loop, rule), parabola(loop, rule, distance)
    has_dip = abs(slope) < curvature
    dip = middle - slope**2 / (2 * xp.where(has_dip, curvature, 1))
    return xp.where(has_dip, dip, middle - abs(slope) + curvature / 2)


def parabola(loop: Complex[Any, "... 3"], rule: Any, distance: float) -> tuple[Any, Any, Any]:
    """The slack at the middle of a cell, and its two derivatives, with the ends at ±1."""
    xp, is_outside = namespace(loop, rule), rule == Rule.SENSITIVITY.value
    radius = xp.asarray([distance, 1 - distance, 1.0])[rule]
    squares = (loop.real + is_outside[..., None]) ** 2 + loop.imag**2
    sign = xp.where(is_outside, 1, -1)
    left, middle, right = (sign * (squares[..., at] / radius**2 - 1) for at in range(3))
    return middle, (right - left) / 2, right + left - 2 * middle


def axis_crossings(loops: Complex[np.ndarray, "loops frequencies"]) -> tuple[np.ndarray, ...]:
    """For each crossing of the real axis: whose it is, where, and 1 if downwards or else −1."""
    is_above = loops.imag >= 0
    row, place = np.nonzero(is_above[:, 1:] != is_above[:, :-1])
    before, after = loops[row, place], loops[row, place + 1]
    where = before.real + (after - before).real * before.imag / (before - after).imag
    return row, where, np.where(is_above[row, place], 1, -1)


def are_stable(
    loops: Complex[np.ndarray, "loops frequencies"], first_phase: float
) -> Bool[np.ndarray, " loops"]:
    """Nyquist's criterion, for loops whose gain starts far above 1 and ends below it.

    `first_phase` is −π/2 for each integrator and −π for each unstable pole. A loop is stable if
    the phase of 1 + L starts from there and ends at zero.
    """
    turns = (first_phase - np.angle(1 + loops[:, 0])) / (2 * np.pi)
    row, where, direction = axis_crossings(loops)
    gained = np.bincount(row, direction * (where < -1), len(loops))
    return abs(turns + gained) < 1 / 8
