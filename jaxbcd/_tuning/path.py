"""One path of a model as a loop sees it, and the frequencies at which to look at that loop.

This is all that tuning knows of a plant: a response, and the poles and delays behind it.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxbcd._base.arrays import as_count, namespace, on_host
from jaxbcd._models.realisation import Block, as_blocks, concrete_blocks
from jaxbcd._validation.outputs import output_model

# The grid reaches this far below the slowest corner of the plant, and above the fastest.
_BELOW, _ABOVE = 1e6, 1e3
# Without a limit of its own, a crossover may be this many times the fastest corner. The plant is on
# its asymptote there, so a loop that gets so far can go on for ever.
_ENDLESS = 100.0
# A delay is followed evenly for its first turn of phase, and ever more coarsely up to 30 turns.
_EVEN_PHASE, _LAST_PHASE = 2 * np.pi, 60 * np.pi
# Poles with less damping than this are on the imaginary axis, within the rounding of their roots.
_UNDAMPED = 1e-7


class Path(NamedTuple):
    """From one input to one output. The others are left as they are."""

    input: int
    output: int

    @classmethod
    def chosen(cls, model: Any, input: Any, output: Any) -> "Path":
        given, counts = {"input": input, "output": output}, model._shape[::-1]
        for (name, number), count in zip(given.items(), counts, strict=True):
            if (count > 1) if number is None else as_count(name, number) >= count:
                raise ValueError(
                    f"The model has {count} {name}(s), and a controller uses one. "
                    f"Pass {name}=, a number from 0 to {count - 1}."
                )
        return cls(int(input or 0), int(output or 0))

    def response(self, model: Any, delay: Any, omega: Any) -> Complex[Array, " frequencies"]:
        """With a further `delay`."""
        matrix = on_host(model.frequency_response(omega)).reshape(len(omega), *model._shape)
        lag = namespace(delay, omega).exp(-1j * omega * delay)
        return matrix[:, self.output, self.input] * lag

    def blocks(self, model: Any) -> list[Block]:
        of_output = concrete_blocks(output_model(as_blocks(model), self.output))
        blocks = [block for block in of_output if block.column == self.input and block.num.any()]
        if not blocks:
            raise ValueError(
                f"Input {self.input} does not move output {self.output}, so it cannot control it."
            )
        return blocks


class Grid(NamedTuple):
    """Frequencies, of which each three from an even place make a cell.

    Attributes:
        delay: The longest delay in the loop.
        max_crossover: The frequency, at the edge of a cell, from which the loop gain is below 1.
        corners: The slowest and the fastest frequency at which the plant changes.
        unstable: The number of the plant's poles in the right half-plane.
        resonances: The number of its lightly damped modes.
    """

    omega: Float[np.ndarray, " 2*cells+1"]
    delay: Float[np.ndarray, ""]
    max_crossover: Float[np.ndarray, ""]
    corners: Float[np.ndarray, " 2"]
    unstable: Int[np.ndarray, ""]
    resonances: Int[np.ndarray, ""]

    @classmethod
    def blank(cls, cells: int, dtype: Any) -> "Grid":
        zero, count = np.zeros((), dtype), np.zeros((), np.int32)
        return cls(np.zeros(2 * cells + 1, dtype), zero, zero, np.zeros(2, dtype), count, count)


def grid_for(blocks: list[Block], delay: float, max_crossover: float, cells: int) -> Grid:
    """Frequencies that are closer wherever a resonance or a delay turns the response quickly."""
    poles = np.concatenate([block.poles for block in blocks])
    poles, delay = poles[poles != 0], delay + max(block.delay for block in blocks)
    if len(undamped := poles[abs(poles.real) < _UNDAMPED * abs(poles)]):
        raise ValueError(
            f"The plant has an undamped mode at {abs(undamped[0]):.4g} rad per time unit, where "
            "its response is infinite. Give it the least damping that it may have."
        )
    roots = np.concatenate([poles, poles.real, *(np.roots(block.num) for block in blocks)])
    corners = np.r_[np.abs(roots), delay and 1 / delay, max_crossover]
    corners = corners[(corners > 0) & (corners < np.inf)]
    slowest, fastest = (corners.min(), corners.max()) if len(corners) else (1.0, 1.0)
    resonances = poles[poles.imag > abs(poles.real)]
    widths = abs(resonances.real)

    def progress(omega: np.ndarray) -> np.ndarray:
        """Its slope is about the rate at which the logarithm of the response changes."""
        passed = np.arcsinh((omega[:, None] - resonances.imag) / widths)
        passed -= np.arcsinh(omega[:, None] / resonances.imag)
        turned = _EVEN_PHASE * np.log1p(np.minimum(omega * delay, _LAST_PHASE) / _EVEN_PHASE)
        return np.log(omega) + passed.sum(axis=1) + turned

    ends = np.array([slowest / _BELOW, min(max_crossover, _ENDLESS * fastest), _ABOVE * fastest])
    first, middle, last = progress(ends)
    edge = 2 * int(np.clip(round(cells * (middle - first) / (last - first)), 1, cells - 1))
    wanted = np.interp(np.arange(2 * cells + 1), [0, edge, 2 * cells], [first, middle, last])
    # Bisection, in the logarithm.
    omega, step = np.full(len(wanted), np.sqrt(ends[0] * ends[2])), np.sqrt(ends[2] / ends[0])
    for _ in range(40):
        step = np.sqrt(step)
        omega = np.where(progress(omega) < wanted, omega * step, omega / step)
    numbers = delay, omega[edge], [slowest, fastest], (poles.real > 0).sum(), len(resonances)
    return Grid(omega, *map(np.asarray, numbers))
