"""Where the unknowns may go: all that solvers and the assessment know of a kind of model.

`Domain` serves blocks, whose unknowns are the coefficients a_j of their denominators. Another kind
of model overrides what differs.
"""

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbcd._base.arrays import namespace
from jaxbcd._base.control import constant
from jaxbcd._filters import is_invertible, is_stable, mean_time_constant, mirrored
from jaxbcd._objective.layout import Layout, Limits

Vector = Float[Array, " unknowns"]
Denominators = Float[Array, "blocks poles"]

# Spare poles run off. Steps stop them at this many record lengths, or this many times faster than
# a sample. It is far beyond what any record shows, and well within the range of float32.
_FARTHEST = 1e3
# A pole within a factor of ten of that has run off.
_RUN_OFF = _FARTHEST / 10
# The factor by which one step may change an a_j: a pair of poles moves by an octave at most.
_MOST_GROWTH = 4.0


@dataclass(frozen=True)
class Domain:
    """Of one problem, whose attributes these are."""

    layout: Layout
    poles: Int[Array, " blocks"]
    duration: Float[Array, ""]
    stable: bool

    def coefficients(self, a: Denominators) -> Denominators:
        """The a_j of each denominator, from the unknowns that set them."""
        return a

    def sizes(self, x: Vector) -> Vector:
        """The scale of each unknown that sets poles, and zero for the others."""
        return self.layout.join(self.sizes_of(self.layout.split(x).a), 0, 0, 0, 0).astype(x.dtype)

    def sizes_of(self, a: Denominators) -> Denominators:
        """With unstable poles an a_j can be zero, so its neighbours count too."""
        return a if self.stable else _with_neighbours(a)

    @property
    def has_kinks(self) -> Bool[np.ndarray, " unknowns"]:
        """The delays: the cost can have a kink wherever one is a whole number of samples."""
        return self.layout.join(False, False, True, False, False)

    def contains(self, x: Vector, limits: Limits) -> Bool[Array, ""]:
        """Whether the plant is stable, unless it need not be, and the noise model invertible."""
        xp, noise = namespace(self.poles, x), self.layout.noise
        inside = xp.array(True)
        if noise is not None:
            inside = is_invertible(self.layout.noise_by_output(x)[:, noise[0] :]).all()
        if not self.stable:
            return inside
        is_given = ~self.layout.split(limits.free).a.any(axis=1)
        return inside & xp.all(is_stable(self.layout.split(x).a, self.poles) | is_given)

    @property
    def mirroring_suffices(self) -> bool:
        """Whether `mirrored` brings every point inside."""
        return self.layout.poles <= 2 and not self.layout.noise

    def mirrored(self, x: Vector, limits: Limits) -> Vector:
        """With unstable poles reflected, if no block has more than two."""
        return namespace(x).where((self.poles <= 2).all(), self._reflected(x, limits), x)

    def feasible(self, x: Vector, limits: Limits) -> Vector:
        """A start within the limits. What mirroring leaves unstable gets equal real poles."""
        xp, layout = namespace(self.poles, x), self.layout
        if not self.stable:
            return xp.clip(x, *limits)
        parts = layout.split(self._reflected(xp.clip(x, *limits), limits))
        power = np.arange(1, layout.poles + 1)
        lag = mean_time_constant(parts.a, self.poles)
        binomials = [[math.comb(n, j) for j in power] for n in range(layout.poles + 1)]
        equal = xp.array(binomials, x.dtype)[self.poles] * lag[:, None] ** power.astype(x.dtype)
        a = xp.where(is_stable(parts.a, self.poles)[:, None], parts.a, equal)
        return xp.clip(layout.join(a, *parts[1:]), *limits)

    def trust_region(self, x: Vector, limits: Limits) -> Limits:
        """The limits of one step from `x`."""
        xp, a = namespace(self.poles, x), self.layout.split(x).a
        if self.stable:
            least, most = self._reach(a)
            least, most = xp.clip(least, a / _MOST_GROWTH, a), xp.clip(most, a, a * _MOST_GROWTH)
        else:
            least, most = (a + side * (_MOST_GROWTH - 1) * self.sizes_of(a) for side in (-1, 1))
        return Limits(
            xp.clip(self.layout.join(least, *[-np.inf] * 5), *limits),
            xp.clip(self.layout.join(most, *[np.inf] * 5), *limits),
        )

    def run_off(self, x: Vector, moving: Array) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
        """Whether a pole that may move has all but reached the imaginary axis, and infinity."""
        xp, slowest = namespace(x), _RUN_OFF * self.duration
        a = self.coefficients(self.layout.split(x).a)
        a = a if self.stable else _with_neighbours(a)
        may_move = self.layout.split(moving).a.any(axis=1)
        decays = is_stable(a, self.poles, 1 / slowest) if self.stable else a[:, 0] < slowest
        # The sum of the poles is −a_(n−1)/a_n.
        fast = xp.any(self.is_last_pole & (a * _RUN_OFF < _previous(a)), axis=1)
        return xp.any(may_move & ~decays), xp.any(may_move & fast)

    def held_stable(self, x: Vector, limits: Limits) -> Bool[Array, " unknowns"]:
        """The unknowns at a limit that is there only to keep the model stable."""
        return namespace(x).zeros(len(x), bool)

    def objections(self, x: Vector, unseen: Array) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
        """Whether the model is unstable, and whether it is undetermined, by rules of its kind."""
        return (namespace(x).array(False),) * 2

    def lets_all_poles_move(self, limits: Limits) -> Bool[Array, ""]:
        return (self.layout.split(limits.free).a.any(axis=1) | (self.poles == 0)).all()

    @property
    def is_last_pole(self) -> Bool[Array, "blocks poles"]:
        """Where each block's a_n is."""
        return np.arange(1, self.layout.poles + 1) == self.poles[:, None]

    def _reach(self, a: Denominators) -> tuple[Denominators, Denominators]:
        """The least and the most of each a_j that keeps its poles from running off for ever."""
        xp, slowest = namespace(a, self.poles), self.duration * _FARTHEST
        following = xp.pad(a[:, 1:], ((0, 0), (0, 1)))
        least = xp.where(self.is_last_pole, _previous(a) / _FARTHEST, following / slowest)
        return least, _previous(a) * slowest

    def _reflected(self, x: Vector, limits: Limits) -> Vector:
        parts = self.layout.split(x)
        a = mirrored(parts.a, self.poles) if self.stable else parts.a
        return namespace(x, limits).clip(self.layout.join(a, *parts[1:]), *limits)


def _previous(a: Denominators) -> Denominators:
    """a_(j−1) in the place of each a_j, with a_0 = 1."""
    xp = namespace(a)
    return xp.concatenate([xp.ones_like(a[:, :1]), a[:, :-1]], axis=1)


def _with_neighbours(a: Denominators) -> Denominators:
    xp = namespace(a)
    following = xp.concatenate([a[:, 1:], xp.zeros_like(a[:, :1])], axis=1)
    return constant(xp.maximum(abs(a), abs(_previous(a) * following) ** 0.5))
