"""Problems in which several outputs share their regressors, and what those regressors are.

Given the poles, participations and delays, every output is linear in the same signals. So the
vector holds only those, and the coefficients of the outputs are projected out (`projection.py`).

Each block filters its *sources*: its inputs, and for an initial state an impulse in each record.
The *base signals* of a source are pᵏ/D and pᵏ/D², and every regressor and every slope is a
combination of its own block's. A Jacobian over the samples is therefore never formed.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbcd._base.arrays import namespace, varying_alike
from jaxbcd._base.linear import einsum
from jaxbcd._filters import Blocks
from jaxbcd._models.modal import Modal, as_polynomials, mode_terms
from jaxbcd._objective.domain import Domain
from jaxbcd._objective.layout import Layout, Limits
from jaxbcd._objective.outputs import WithOutputs
from jaxbcd._objective.sensitivity import as_blocks
from jaxbcd._objective.separable.mode_domain import ModeDomain
from jaxbcd._objective.units import distinct_transients


@dataclass(frozen=True)
class Sharing:
    """The static part of a separable problem.

    Attributes:
        modal: The structure, unless it is given by plain orders.
        has_direct: Whether base signals include pⁿ/D, for a direct term or the slope in a delay.
        has_rate: Whether they include pⁿ⁺¹/D, for both at once.
        records: How many records have an offset, a drift or a state of their own.
        weighs_itself: Whether each output is weighted by one over the variance of its residual.
    """

    modal: Modal | None
    has_direct: bool
    has_rate: bool
    records: int
    trend: int
    has_states: bool
    weighs_itself: bool


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Separable(WithOutputs):
    """The `b` of its layout holds participations, and `y` of its records has a row for each output.

    For a mode, `a` holds its damping ratio and its a_2, so that bounds on either are simple.

    Attributes:
        wiring: For each block, which input each of its sources is.
        zeros: The zeros of each block when it has its `wanted` poles. A search leaves some out.
        own_limits: On each output's coefficients of each block's inputs, if the user set any.
    """

    wiring: Float[Array, "blocks sources inputs"]
    zeros: Int[Array, " blocks"]
    wanted: Int[Array, " blocks"]
    sharing: Sharing = field(metadata={"static": True})
    own_limits: Limits | None = None

    @cached_property
    def last_projection(self) -> dict[bytes, Any]:
        """By its vector, outside a transform. A solver mostly ends where it last evaluated."""
        return {}

    @property
    def domain(self) -> Domain:
        kind = ModeDomain if self.sharing.modal else Domain
        return kind(self.layout, self.poles, self.duration, self.stable)

    @property
    def trend(self) -> int:
        return self.sharing.trend

    @property
    def estimates_state(self) -> bool:
        return self.sharing.has_states

    @property
    def reads(self) -> Bool[Array, "inputs blocks"]:
        return self.wiring.any(axis=1).T

    def estimated(self, free: Bool[Array, " unknowns"]) -> Float[Array, ""]:
        own = self.present.sum() * self.layout.outputs
        if self.own_limits is not None:
            own -= (~self.own_limits.free).sum()
        return (free.sum() + own).astype(self.count.dtype)

    @property
    def terms(self) -> int:
        """How many base signals are of the form pᵏ/D."""
        return self.layout.degree + self.sharing.has_direct

    @property
    def channels(self) -> int:
        return self.terms + self.layout.degree + self.sharing.has_rate

    @property
    def impulses(self) -> int:
        return self.sharing.records * self.sharing.has_states

    @property
    def slots(self) -> Bool[np.ndarray, "blocks slots"]:
        """Which of a block's places for regressors are in use: those of inputs, then of states."""
        modal, blocks, inputs = self.sharing.modal, self.layout.blocks, self.wiring.shape[1]
        counts = [self.terms] * blocks
        if modal:
            of_mode = modal._parts * (1 if modal.rank == 1 else inputs)
            counts = [inputs, *[1] * modal.rigid, *[of_mode] * (blocks - 1 - modal.rigid)]
        of_states = np.ones((blocks, self.impulses * self.layout.degree), bool)
        return np.hstack([np.arange(max(counts)) < np.array(counts)[:, None], of_states])

    @property
    def forced_slots(self) -> int:
        return self.slots.shape[1] - self.impulses * self.layout.degree

    @property
    def places(self) -> Int[np.ndarray, "blocks slots"]:
        """The regressor in each slot, or -1. Those of inputs come first, and trends last."""
        slots, forced = self.slots, np.arange(self.slots.shape[1]) < self.forced_slots
        first, second = (np.cumsum(slots & kind).reshape(slots.shape) for kind in (forced, ~forced))
        return np.where(slots, np.where(forced, first, first.max() + second), 0) - 1

    @property
    def owners(self) -> Int[np.ndarray, " regressors"]:
        """The block of each regressor. Trends count with the first."""
        places = self.places
        owners = np.zeros(places.max() + 1 + self.sharing.records * self.sharing.trend, int)
        owners[places[places >= 0]] = np.nonzero(places >= 0)[0]
        return owners

    @property
    def present(self) -> Bool[Array, " regressors"]:
        """Which regressors take part."""
        xp, sharing, forced = namespace(self.poles), self.sharing, self.forced_slots
        last = xp.maximum(
            self.zeros - self.wanted + self.poles, xp.minimum(self.zeros, self.integrators - 1)
        )
        of_inputs = np.arange(forced) <= last[:, None]
        if sharing.modal:
            of_inputs = xp.broadcast_to((self.poles == self.wanted)[:, None], of_inputs.shape)
        whole = replace(self.layout, trend=sharing.trend, initial_state="estimate")
        of_states = xp.tile(distinct_transients(replace(self, layout=whole)), (1, self.impulses))
        trends = np.ones(sharing.records * sharing.trend, bool)
        return xp.concatenate([of_inputs[self.slots[:, :forced]], of_states.ravel(), trends])

    def of_blocks(self, blocks: Any, columns: tuple[int, ...]) -> "Separable":
        xp = namespace(blocks, self.wiring, self.zeros, self.wanted)
        wiring, zeros, wanted = (
            xp.asarray(v)[blocks] for v in (self.wiring, self.zeros, self.wanted)
        )
        limits = jax.tree.map(lambda side: xp.asarray(side)[:, blocks], self.own_limits)
        part = super().of_blocks(blocks, columns)
        return replace(part, wiring=wiring, zeros=zeros, wanted=wanted, own_limits=limits)

    def with_orders(self, poles: Any, zeros: Any, integrators: Any, layout: Layout) -> "Separable":
        changed = super().with_orders(poles, zeros, integrators, layout)
        return replace(changed, zeros=zeros, wanted=poles)


def denominators(problem: Separable, x: Float[Array, " unknowns"]) -> Blocks:
    """The blocks 1/D, with their delays. Modes share the first block's."""
    parts = problem.layout.split(x)
    xp = namespace(x)
    parts = parts._replace(a=problem.domain.coefficients(parts.a), b=xp.ones_like(parts.a[:, :1]))
    delay = xp.broadcast_to(parts.delay[:1], parts.delay.shape)
    return as_blocks(problem, parts._replace(delay=delay) if problem.sharing.modal else parts)


def regressor_maps(
    problem: Separable, x: Float[Array, " unknowns"]
) -> tuple[Float[Array, "blocks slots base"], Float[Array, "blocks row slots base"]]:
    """Each regressor in the base signals of its block, and its slope in each unknown of that."""
    layout, sources = problem.layout, problem.wiring.shape[1]
    # A block's numerators depend on its own row alone, so one tangent serves all blocks.
    tangents = np.tile(np.eye(layout.row, dtype=x.dtype), layout.blocks)
    tangents = np.pad(tangents, ((0, 0), (0, len(x) - layout.plant)))
    numerators, changes = jax.vmap(
        lambda tangent: jax.jvp(lambda x: _numerators(problem, x), (x,), (tangent,)),
        out_axes=(None, 1),
    )(tangents)

    def in_base(polynomials: Array) -> Array:
        spare = [(0, 0)] * (polynomials.ndim - 1) + [(0, problem.channels - problem.terms)]
        return jnp.pad(polynomials, spare)

    slopes = einsum("bqsk,brkc->brqsc", numerators, _shifts(problem, x))
    is_delayed = np.arange(numerators.shape[2]) < sources
    moves = (np.arange(layout.row) < layout.poles)[:, None] | is_delayed
    slopes = slopes * moves[:, None, :, None] + in_base(changes)
    maps = in_base(numerators).reshape(*numerators.shape[:2], -1)
    return maps, slopes.reshape(*slopes.shape[:3], -1)


def _numerators(problem: Separable, x: Array) -> Float[Array, "blocks slots sources terms"]:
    terms, degree, impulses = problem.terms, problem.layout.degree, problem.impulses
    if problem.sharing.modal:
        forced = _modal_numerators(problem, x, problem.sharing.modal)
    else:
        forced = jnp.tile(np.eye(terms, dtype=x.dtype)[:, None], (problem.layout.blocks, 1, 1, 1))
    slots, sources = forced.shape[1:3]
    free = np.zeros((slots + impulses * degree, sources + impulses, terms), x.dtype)
    for record, power in np.ndindex(impulses, degree):
        free[slots + record * degree + power, sources + record, power] = 1
    return jnp.pad(forced, ((0, 0), (0, impulses * degree), (0, impulses), (0, 0))) + free


def _modal_numerators(problem: Separable, x: Array, modal: Modal) -> Array:
    (a, b, *_), inputs, first = problem.layout.split(x), problem.wiring.shape[1], 1 + modal.rigid
    lag = jnp.sqrt(jnp.where(problem.poles[first:] > 0, a[first:, 1], 1))
    damping, parts = a[first:, 0], modal._parts * (modal.rank == 1)
    pairs = mode_terms(modal, damping, b[first:, : inputs * parts].reshape(len(lag), inputs, parts))
    kinds = [
        jnp.eye(inputs, dtype=x.dtype)[None, :, :, None],
        *([b[1:first, None, :inputs, None]] if modal.rigid else []),
        as_polynomials(pairs, damping[:, None, None], lag[:, None, None]),
    ]
    slots, terms = problem.forced_slots, problem.terms
    spares = ((0, slots - kind.shape[1], 0, terms - kind.shape[3]) for kind in kinds)
    pads = ([(0, count) for count in spare] for spare in spares)
    return jnp.concatenate(list(map(jnp.pad, kinds, pads)))


def _shifts(problem: Separable, x: Array) -> Float[Array, "blocks row terms channels"]:
    """The slope of pᵏ/D in the base signals: −pᵏ⁺ʲ/D² for a_j, and −pᵏ⁺¹/D for the delay."""
    layout, terms, dtype, blocks = problem.layout, problem.terms, x.dtype, denominators(problem, x)
    is_top = np.arange(layout.degree + 1) == blocks.degree[:, None]
    leading = jnp.sum(jnp.where(is_top, blocks.den, 0), axis=1, keepdims=True)

    def times_p(fraction: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        """pᵐ/D² is quotient/D + rest/D², by long division."""
        quotient, rest = (jnp.pad(part[:, :-1], ((0, 0), (1, 0))) for part in fraction)
        carried = jnp.sum(jnp.where(is_top, rest, 0), axis=1, keepdims=True) / leading
        raised = quotient.at[:, :1].set(carried), jnp.where(is_top, 0, rest - carried * blocks.den)
        return raised, jnp.concatenate([fraction[0], fraction[1][:, :-1]], axis=1)

    first = varying_alike((jnp.zeros((layout.blocks, terms), dtype), blocks.num), blocks)
    _, reduced = lax.scan(times_p, first, length=terms + layout.degree)
    pole, term = np.arange(1, layout.poles + 1)[:, None], np.arange(terms)
    power = jnp.minimum(pole + term + problem.integrators[:, None, None], len(reduced) - 1)
    by_a = -reduced[power, np.arange(layout.blocks)[:, None, None]]
    by_a *= (pole <= problem.poles[:, None, None])[..., None]
    if problem.sharing.modal:
        # From a_1 and a_2 to the damping ratio and a_2, by a_1 = 2ζ√a_2.
        damping, a2 = layout.split(x).a.T[..., None, None]
        lag = jnp.sqrt(jnp.where(a2 > 0, a2, 1))
        by_a = jnp.stack([2 * lag * by_a[:, 0], by_a[:, 1] + damping / lag * by_a[:, 0]], axis=1)
    by_a = jnp.pad(by_a, ((0, 0), (0, layout.terms), (0, 0), (0, int(problem.sharing.has_rate))))
    if not layout.delayed:
        return by_a
    beyond = problem.terms + layout.degree
    # On lines an improper signal needs no channel of its own.
    top = jnp.full_like(blocks.degree, layout.degree) if problem.is_spectral else blocks.degree
    channel = jnp.where(term < top[:, None], term + 1, beyond)
    by_delay = -jax.nn.one_hot(channel, problem.channels, dtype=dtype)
    return jnp.concatenate([by_a, by_delay[:, None]], axis=1)
