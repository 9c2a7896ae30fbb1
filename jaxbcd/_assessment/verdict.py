"""The status of a fit, from the data at its last point."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbcd._assessment.statistics import Statistics
from jaxbcd._filters import is_stable
from jaxbcd._linear import inverse_where, ridge, solve_where
from jaxbcd._objective import Limits, Problem, Record, steepest_descent
from jaxbcd._solvers import Run, kink_width
from jaxbcd._status import Status

# A fall in Σe² of this many noise variances is beyond what a search through noise finds.
_SIGNIFICANT = 40.0
# Poles this many times slower than the record, or faster than a sample, have run off.
_RUN_OFF = 100.0


class Verdict(NamedTuple):
    """Attributes:
    held: The free unknowns that a bound, or a kink of the cost, holds in place.
    offset_share: The share of Σe² that an offset would remove.
    transient_share: The share of Σe² by which the start of the records exceeds its due.
    """

    status: Int[Array, ""]
    held: Bool[Array, " unknowns"]
    offset_share: Float[Array, ""]
    transient_share: Float[Array, ""]


def verdict(
    problem: Problem, run: Run, limits: Limits, found: Statistics, sound: Bool[Array, ""]
) -> Verdict:
    """`sound` says that the data and the start were finite."""
    x, sums, layout = run.x, found.sums, problem.layout
    weight, eps = jnp.diag(sums.products), jnp.finfo(x.dtype).eps
    rounding = eps**1.15 * problem.variation + (16 * eps) ** 2 * problem.energy
    # Stationary: a Newton step would be a thousandth of a standard error, or mere rounding.
    allowed = eps**0.4 * found.variance + rounding

    def promise(held: Array) -> Float[Array, ""]:
        step = solve_where(limits.free & ~held, sums.products, sums.descent, weight)
        return jnp.abs(jnp.sum(step * sums.descent))

    held = limits.free & jnp.where(sums.descent > 0, x >= limits.upper, x <= limits.lower)
    gain = promise(held)
    if layout.delayed:
        held |= lax.cond(gain > allowed, _at_kinks, lambda *_: jnp.zeros_like(held), problem, x)
        held &= limits.free
        gain = promise(held)
    stationary = gain <= allowed

    in_model = limits.free & (np.arange(layout.size) < layout.shared)
    is_a = layout.join(True, False, False, False, False)
    idle = (jnp.diag(found.inverse) == 0) | (is_a & (weight * x**2 <= rounding))
    singular = jnp.any(in_model & idle) | _is_singular(in_model, sums.products, found.inverse)
    # Under too few sinusoids only the transient from rest tells models apart, and it fades.
    late = inverse_where(in_model, sums.late_products)
    constant, moving, few_lines = _excitation(problem, in_model)
    fades = moving & _is_singular(in_model, sums.late_products, late)

    a, may_move = layout.split(x).a, layout.split(limits.free & ~held).a.any(axis=1)
    at_edge = jnp.any(may_move & ~is_stable(a, problem.poles, 1 / (_RUN_OFF * problem.duration)))
    below = jnp.pad(a[:, :-1], ((0, 0), (1, 0)), constant_values=1)
    is_last = np.arange(1, layout.poles + 1) == problem.poles[:, None]
    too_fast = jnp.any(may_move[:, None] & is_last & (a * _RUN_OFF < below))
    pushes = ~stationary & (gain > _SIGNIFICANT * found.variance)
    unstable = ((at_edge | run.repelled) & pushes) | _diverges(problem, found)

    finite = sound & jnp.isfinite(sums.error) & jnp.isfinite(x).all() & jnp.isfinite(weight).all()
    causes = {
        Status.NOT_FINITE: ~finite,
        Status.NOT_EXCITED: few_lines | (singular & constant),
        Status.UNSTABLE: unstable & ~fades,
        Status.UNIDENTIFIABLE: singular | (~stationary & (at_edge | too_fast)),
        Status.CONVERGED: stationary,
        Status.MAX_ITERATIONS: run.exhausted,
    }
    causes[Status.NOT_EXCITED] |= fades & ~singular
    status = jnp.array(Status.STALLED.value)
    for cause, applies in reversed(causes.items()):
        status = jnp.where(applies, cause.value, status)

    shares = jnp.stack([_offset_gain(problem, found), _early_excess(found)])
    clear = shares > _SIGNIFICANT * found.variance + 1e6 * rounding
    return Verdict(status, held, *jnp.where(clear, shares / sums.error, 0))


def _at_kinks(problem: Problem, x: Float[Array, " unknowns"]) -> Bool[Array, " unknowns"]:
    """The delays on either side of which the cost rises."""
    nudge = kink_width(x) * problem.layout.join(False, False, True, False, False)
    before, after = lax.map(
        lambda at: steepest_descent(problem, at), jnp.stack([x - nudge, x + nudge])
    )
    return (before > 0) & (after < 0) & (nudge > 0)


def _is_singular(which: Array, matrix: Array, inverse: Array) -> Bool[Array, ""]:
    """Whether the ridge, more than the data, bounds the variance of any of `which`."""
    inflation = jnp.abs(jnp.diag(matrix) * jnp.diag(inverse))
    return jnp.any(which & ~(inflation < 0.02 / ridge(matrix.dtype)))


def _excitation(problem: Problem, in_model: Array) -> tuple[Array, Array, Array]:
    """Whether some input is constant; all still move late; or a periodic one has too few lines."""

    def of_record(record: Record) -> tuple[Array, Array, Array]:
        samples = record.u.shape[1]
        changes = (jnp.diff(record.u) != 0) & (np.arange(1, samples) < record.length)
        half = samples // 2
        late = changes[:, half:].sum(1)
        lines = jnp.full(len(record.u), samples)
        if record.clock.hold == "periodic":
            size = jnp.abs(jnp.fft.rfft(record.u))
            present = size > jnp.finfo(size.dtype).eps ** 0.66 * size.max(1, keepdims=True)
            lines = 2 * present.sum(1) - present[:, 0]
        return changes[:, :half].sum(1) + late, late, lines

    changes, late, lines = problem.total(of_record)
    wiring = np.array(problem.columns) == np.arange(len(changes))[:, None]
    needed = jnp.sum(
        wiring * in_model[: problem.layout.shared].reshape(wiring.shape[1], -1).sum(1), 1
    )
    return jnp.any(changes == 0), jnp.all(late > 2 * needed), jnp.any(lines < needed)


def _diverges(problem: Problem, found: Statistics) -> Bool[Array, ""]:
    """Whether a large residual grows geometrically to the end of a record, and the input does not."""

    def growth(energy: Array, width: int) -> tuple[Array, Array]:
        spans = -jnp.diff(energy[:, ::-width][:, :4])
        return spans[:, 0] / spans[:, 1], spans[:, 1] / spans[:, 2]

    grows = jnp.zeros(len(found.error_energy), bool)
    for width in (2, 8):
        last, before = growth(found.error_energy, width)
        grows |= (last > 4) & (before > 4) & ~(growth(found.input_energy, width)[0] > 2)
    large = found.error_energy[:, -1] > 0.05 * problem.variation
    return jnp.any(grows & large) & (problem.count > 100)


def _offset_gain(problem: Problem, found: Statistics) -> Float[Array, ""]:
    """The score test for an offset: the fall in Σe² when a constant joins the regressors."""
    sums = found.sums
    if problem.layout.offset:
        return jnp.zeros_like(sums.error)
    imitation = jnp.sum(found.inverse * sums.column_sums, axis=1)
    novelty = problem.count - jnp.sum(imitation * sums.column_sums)
    gain = (sums.error_sum - jnp.sum(imitation * sums.descent)) ** 2 / novelty
    return jnp.where(novelty > 1e-6 * problem.count, jnp.minimum(gain, sums.error), 0)


def _early_excess(found: Statistics) -> Float[Array, ""]:
    energy = found.error_energy
    segments = energy.shape[1]
    elapsed = np.arange(1, segments // 2 + 1, dtype=energy.dtype) / segments
    excess = (energy[:, : segments // 2] - elapsed * energy[:, -1:]) / (1 - elapsed)
    return jnp.maximum(excess.max(axis=1), 0).sum()
