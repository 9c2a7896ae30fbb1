"""The problem of tuning, as numbers: plants on a grid, and the rules that their loops must keep."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from jaxbcd._tuning.loop import Gains, Rule
from jaxbcd._tuning.path import Grid

# Over a step of this many radians, a parabola follows a circle to 4e-5 of its radius.
_RESOLVED_PHASE = 0.2


class Problem(NamedTuple):
    """The first plant is the model itself. Of the others, `spared` may break the rules.

    Attributes:
        plants: Their responses, times `sign`, so that the integral gain to be found is positive.
        deviation: How far any is from the first.
        first_phase: As `are_stable` takes it.
        rules: With `points`, each thing to check: a rule, and the three places of its cell.
    """

    grid: Grid
    plants: Complex[np.ndarray, "plants frequencies"]
    deviation: Float[np.ndarray, " frequencies"]
    sign: float
    first_phase: float
    distance: float
    spared: int
    rules: Int[np.ndarray, " checks"]
    points: Int[np.ndarray, "checks 3"]

    @classmethod
    def of(cls, grid: Grid, responses: np.ndarray, distance: float, spared: int) -> "Problem":
        grid = grid._replace(omega=np.asarray(grid.omega, float))
        omega, plants = grid.omega, np.array(responses, complex)
        # In float32, the powers of a high frequency can overflow where the response has died away.
        plants[~np.isfinite(plants) & (omega > grid.corners[1])] = 0
        if not np.isfinite(plants).all() or not plants[0, :3].all():
            raise ValueError(
                "The response of the plant is zero or not finite at low frequencies. Check the "
                "model, and use float64 if its coefficients are very large or small."
            )
        integrators = round(np.log(abs(plants[0, 0] / plants[0, 2])) / np.log(omega[2] / omega[0]))
        if integrators < 0:
            raise ValueError(
                "The plant has no steady gain, so no controller with integral action is stable on "
                "it. Control another output, such as a position in place of its rate."
            )
        first_phase = -np.pi * ((integrators + 1) / 2 + int(grid.unstable))
        sign = float(np.sign(np.cos(np.angle(plants[0, 0] / 1j) - first_phase)))
        plants *= sign

        cells = np.arange(0, len(omega) - 1, 2)[:, None] + np.arange(3)
        is_resolved = np.diff(omega[cells]).max(axis=1) * grid.delay < _RESOLVED_PHASE
        applies = {
            Rule.SENSITIVITY: is_resolved,
            Rule.ANY_PHASE: ~is_resolved,
            Rule.ROLLED_OFF: is_resolved & (omega[cells[:, 0]] >= grid.max_crossover),
        }
        rules, places = np.nonzero([applies[rule] for rule in Rule])
        deviation = abs(plants - plants[0]).max(axis=0)
        return cls(
            grid, plants, deviation, sign, first_phase, distance, spared, rules, cells[places]
        )

    def is_endless(self, gains: Gains) -> bool:
        """Whether the loop crosses over near the highest frequency allowed, or just below."""
        omega = self.grid.omega
        is_open = abs(gains.response(omega) * self.plants[0]) > 1
        return bool(is_open[omega > self.grid.max_crossover / 3].any())

    @property
    def derivative_times(self) -> tuple[float, float]:
        """The range of td. The pole of the shortest one's filter is well inside the grid."""
        slowest, fastest = self.grid.corners
        return 0.1 / fastest, 100 / slowest
