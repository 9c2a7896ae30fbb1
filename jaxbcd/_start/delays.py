"""Trial delays, for searches that fit everything else anew at each."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Complex, Float

from jaxbcd._base.arrays import namespace
from jaxbcd._base.control import choose, for_loop, when
from jaxbcd._base.linear import contract
from jaxbcd._objective import Problem
from jaxbcd._objective.lines import by_channel

Range = tuple[Float[Array, ""], Float[Array, ""]]

# The top of a response's band is where this share of its weighted energy lies below.
_WITHIN_BAND = 0.98
# A response peaks after its delay, by the lag of its poles. So most of a range lies before that.
_BEFORE_PEAK = 0.75
# The scan takes this many delays at a time, a radian apart, up to 5,000 turns of phase.
_AT_ONCE, _MOST_PASSES = 128, 256
# Poles turn the phase between one band and the next, so bands of two octaves count apart.
_BANDS = 6
# Evenly spaced lines repeat their peak. A later one must be higher by more than the scan's step
# can lose, which is 1 − sinc²(1/4) or 2 %.
_HIGHER = 1.03


class DelayGrid(NamedTuple):
    """From one trial to the next, the phase at the top of the band turns by `step` radians."""

    step: float
    most: int

    def count(self, width: Any) -> Any:
        """For a range this many samples wide."""
        xp = namespace(width)
        return xp.clip(xp.ceil(np.pi * width / self.step), 1, self.most)

    def narrowed(
        self, lines: Complex[Array, " lines"], omega: Float[Array, " lines"], low: Any, high: Any
    ) -> Range:
        """The part of a range that the grid can cover, around the peak of the impulse response."""
        xp = namespace(lines, omega, low, high)
        width = self.step * self.most / top_of_band(lines, omega)

        def around_peak() -> Range:
            peak = impulse_peak(lines, omega, low, high + (1 - _BEFORE_PEAK) * width)[0]
            first = xp.clip(peak - _BEFORE_PEAK * width, low, high - width).astype(omega.dtype)
            return first, (first + width).astype(omega.dtype)

        whole = xp.asarray(low, omega.dtype), xp.asarray(high, omega.dtype)
        return when(high - low > width, around_peak, whole)


def strongest_channel(
    problem: Problem, column: Any = None
) -> tuple[Complex[Array, " lines"], Float[Array, " lines"]]:
    """The weighted response that has the most energy, and its frequencies; on one input or any."""
    group, xp = problem.groups[0], namespace(problem, column)
    lines = by_channel(problem, group.y)
    if column is not None:
        lines = lines * (xp.asarray(group.u)[:, column, ::2] > 0)[:, None, None]
    energies = (abs(lines) ** 2).sum(axis=-1)
    best = xp.unravel_index(xp.argmax(energies), energies.shape)
    return xp.asarray(lines)[best], xp.asarray(group.clock.omega)[best[0]]


def top_of_band(lines: Complex[Array, " lines"], omega: Float[Array, " lines"]) -> Float[Array, ""]:
    """Of rising frequencies. Those above it hardly count in a fit."""
    xp = namespace(lines, omega)
    energy = xp.cumsum(abs(lines) ** 2)
    top = xp.asarray(omega)[xp.argmax(energy >= _WITHIN_BAND * energy[-1])]
    return xp.where(top > 0, top, omega[-1])


def impulse_peak(
    lines: Complex[Array, " lines"], omega: Float[Array, " lines"], low: Any, high: Any
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """When in a range the impulse response peaks, and its power there, which is 1 for a pure delay.

    The lines may have any spacing.
    """
    xp, step = namespace(lines, omega, low, high), 1 / top_of_band(lines, omega)
    band = xp.clip(xp.floor(-xp.log2(omega * step + 4.0**-_BANDS) / 2), 0, _BANDS - 1)
    # The root of the magnitude keeps one resonance, which rings long, from deciding alone.
    terms = lines / xp.where(lines == 0, 1, abs(lines)) ** 0.5 * (band == np.c_[:_BANDS])
    terms = terms / xp.maximum(
        (abs(terms).sum(axis=1) ** 2).sum() ** 0.5, np.finfo(step.dtype).tiny
    )
    offsets = step * np.arange(_AT_ONCE, dtype=omega.dtype)
    turns = xp.exp(1j * omega[:, None] * offsets)

    def scanned(index: Any, best: tuple[Array, Array]) -> tuple[Array, Array]:
        first = (low + index * _AT_ONCE * step).astype(omega.dtype)
        sums = contract("bl,ld->bd", terms * xp.exp(1j * omega * first), turns)
        heights = xp.where(first + offsets <= high, (abs(sums) ** 2).sum(axis=0), 0)
        found = first + offsets[xp.argmax(heights * _HIGHER >= heights.max())], heights.max()
        return choose(found[1] > _HIGHER * best[1], found, best)

    passes = xp.clip(xp.nan_to_num(xp.ceil((high - low) / (_AT_ONCE * step))), 1, _MOST_PASSES)
    none = xp.asarray(low, omega.dtype), xp.zeros_like(step)
    return for_loop(0, passes.astype(int), scanned, none)
