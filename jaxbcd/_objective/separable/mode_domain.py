"""Where the unknowns of modes may go. Each mode has its damping ratio ζ, and a_2 = 1/ω²."""

import numpy as np
from jaxtyping import Array, Bool

from jaxbcd._base.arrays import namespace
from jaxbcd._base.control import constant
from jaxbcd._objective.domain import Denominators, Domain, Vector
from jaxbcd._objective.layout import Limits

# In radians a sample. Under a hold, a faster mode would be an alias. On a response or a periodic
# record, a mode a decade beyond the band looks like a direct term.
_FASTEST_HELD, _FASTEST = 0.995 * np.pi, 10 * np.pi
# No mode takes more than this many records to turn by a radian, or to decay. The record would show
# only 3 % of that.
_LONGEST = 30.0
# The two real poles of such a mode are more than three decades apart.
_MOST_DAMPING = 30.0


class ModeDomain(Domain):
    """A mode is stable if both its unknowns are positive, as a block of two poles is."""

    def coefficients(self, a: Denominators) -> Denominators:
        xp, (damping, a2) = namespace(a), a.T
        return xp.stack([2 * damping * xp.sqrt(xp.where(a2 > 0, a2, 1)), a2], axis=1)

    def sizes_of(self, a: Denominators) -> Denominators:
        if self.stable:
            return a
        xp, (damping, a2) = namespace(a), constant(a).T
        return xp.stack([xp.maximum(abs(damping), 0.5) * (a2 > 0), a2], axis=1)

    def held_stable(self, x: Vector, limits: Limits) -> Bool[Array, " unknowns"]:
        is_damping = self.layout.join(np.array([True, False]), False, False, False, False)
        least = self.layout.join(self.resolvable(x, is_held=True)[0], 0, 0, 0, 0)
        # The limit was set at the frequency of the start, which may have moved since.
        return is_damping & limits.free & (x <= limits.lower) & (x < 2 * least)

    def resolvable(self, x: Vector, is_held: bool) -> tuple[Denominators, Denominators]:
        """The least and the most of each unknown at which the records could show a mode.

        A spare mode would otherwise run off without end.
        """
        xp, slowest = namespace(x, self.poles), _LONGEST * self.duration
        shortest = (_FASTEST_HELD if is_held else _FASTEST) ** -2
        a2 = constant(xp.clip(self.layout.split(x).a[:, 1], shortest, slowest**2))
        ones, is_mode = xp.ones_like(a2), (self.poles > 0)[:, None]
        least = a2**0.5 / slowest if self.stable else -_MOST_DAMPING * ones
        lower = xp.stack([least, shortest * ones], axis=1)
        return lower * is_mode, xp.stack(
            [_MOST_DAMPING * ones, slowest**2 * ones], axis=1
        ) * is_mode

    def _reach(self, a: Denominators) -> tuple[Denominators, Denominators]:
        """The limits of a modal fit already keep its modes `resolvable`."""
        return 0 * a, namespace(a).full_like(a, np.inf)
