"""The structure of a modal model, and the algebra of one mode.

A mode is n(p) / A(p), with A = p²/ω² + 2ζp/ω + 1. Modulo A, every polynomial is α + βι, where
ι = p/ω + ζ and so ι² = ζ² − 1. For light damping ι is nearly the imaginary unit. A residue has rank
one when its numerators are products of a shape and a participation in that sense. Unlike complex
numbers, these pairs stay well behaved when the poles meet and become real.
"""

from dataclasses import dataclass, field
from typing import Any, Literal, get_args

import numpy as np
from jaxtyping import Array, Float

from jaxbcd._base.arrays import as_count, namespace
from jaxbcd._base.messages import Message
from jaxbcd._models.order import Order

Measured = Literal["displacement", "velocity", "acceleration"]
Pairs = Float[Array, "... 2"]

MOST_MODES = 200


@dataclass(frozen=True)
class Modal:
    """Modes that all inputs and outputs share, plus a direct term: the structure for `fit`.

        G(p) = (Σ ψ lᵀ / (p − λ) + conjugate + rigid / p² + direct) · exp(−delay · p)

    Args:
        modes: The number of flexible modes, or None to find it.
        rank: 1 gives each mode a shape ψ and a participation l. `"full"` frees its residue.
        rigid: The number of rigid-body modes, which are double poles at the origin.
        delay: One known delay for the whole model, or `(low, high)` to estimate it.
        shapes: `"real"` assumes proportional damping, and halves the parameters.
        measured: What the outputs are, for a force as the input. It sets the phase of real
            shapes, and the form of rigid-body modes.
    """

    modes: int | None = None
    rank: Literal[1, "full"] = field(default=1, kw_only=True)
    rigid: int = field(default=0, kw_only=True)
    delay: float | tuple[float, float] = field(default=0.0, kw_only=True)
    shapes: Literal["complex", "real"] = field(default="complex", kw_only=True)
    measured: Measured = field(default="displacement", kw_only=True)

    def __post_init__(self) -> None:
        if self.modes is not None:
            object.__setattr__(self, "modes", as_count("modes", self.modes, 1))
        object.__setattr__(self, "rigid", as_count("rigid", self.rigid))
        object.__setattr__(self, "delay", Order(0, delay=self.delay).delay)
        choices: dict[str, tuple[Any, ...]] = {
            "rank": (1, "full"),
            "shapes": ("complex", "real"),
            "measured": get_args(Measured),
        }
        for name, allowed in choices.items():
            if getattr(self, name) not in allowed:
                listed = " or ".join(map(repr, allowed))
                raise ValueError(f"{name} is {getattr(self, name)!r}. Use {listed}.")
        if (self.modes or 0) > MOST_MODES:
            raise ValueError(
                f"modes is {self.modes}, and the limit is {MOST_MODES}. Fit a band at a time."
            )
        if self.rigid and self.measured == "acceleration":
            raise ValueError(
                "In accelerations a rigid-body mode is a constant, which the direct term "
                "holds. " + Message("Leave rigid out.", "Drop --rigid.")
            )

    @property
    def _derivatives(self) -> int:
        return get_args(Measured).index(self.measured)

    @property
    def _parts(self) -> int:
        """How many numbers an entry of a shape or of a participation has."""
        return 2 if self.shapes == "complex" else 1

    @property
    def _orders(self) -> list[Order]:
        """The direct term, the rigid-body modes and the flexible ones, as blocks."""
        kinds = [(0, 0, 0), *[(0, 0, 2 - self._derivatives)] * self.rigid]
        return [Order(*kind, delay=self.delay) for kind in kinds + [(2, 1, 0)] * (self.modes or 0)]


def times(first: Pairs, second: Pairs, damping: Float[Array, "..."]) -> Pairs:
    """(α + βι)(α′ + β′ι)."""
    a, b, c, d = first[..., 0], first[..., 1], second[..., 0], second[..., 1]
    parts = a * c + b * d * (damping**2 - 1), a * d + b * c
    xp = namespace(parts)
    return xp.stack(xp.broadcast_arrays(*parts), axis=-1)


def mode_terms(
    modal: Modal,
    damping: Float[Array, " modes"],
    participations: Float[Array, "modes inputs parts"],
) -> Float[Array, "modes terms inputs 2"]:
    """What each coefficient of an output multiplies, for each input."""
    xp, (modes, inputs, _), dtype = namespace(damping), participations.shape, damping.dtype
    mixing: Any = np.eye(inputs, dtype=dtype)[None, :, :, None] * np.array([1, 0], dtype)
    if modal.rank == 1:
        mixing = xp.pad(participations, ((0, 0), (0, 0), (0, 2 - modal._parts)))[:, None]
    basis: Any = np.eye(modal._parts, 2, dtype=dtype)[None]
    if modal.shapes == "real":
        rate = xp.stack([-damping, xp.ones_like(damping)], axis=-1)[:, None]
        for _ in range(modal._derivatives):
            basis = times(basis, rate, damping[:, None])
    terms = times(mixing[:, :, None], basis[:, None, :, None], damping[:, None, None, None])
    return terms.reshape(modes, -1, inputs, 2)


def as_polynomials(pairs: Pairs, damping: Float[Array, "..."], lag: Float[Array, "..."]) -> Pairs:
    """The coefficients of 1 and of p. `lag` is 1/ω."""
    parts = pairs[..., 0] + pairs[..., 1] * damping, pairs[..., 1] * lag
    return namespace(parts).stack(parts, axis=-1)


def at_pole(pairs: Pairs, damping: Float[Array, "..."]) -> Array:
    """The value at the upper pole, or at the slower of two real ones."""
    return pairs[..., 0] + pairs[..., 1] * namespace(damping).sqrt(damping**2 - 1 + 0j)
