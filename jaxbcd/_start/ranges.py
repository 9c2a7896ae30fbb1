"""A start for a physical model, from the ranges of its parameters.

Many starts are matched to a black box of the record (`black_box.py`), which touches no samples. The
best of the distinct ends are then fitted to the record itself.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbcd._base.arrays import namespace, varying_alike
from jaxbcd._base.compiling import compiled
from jaxbcd._base.control import choose, scan, set_at, when, while_loop
from jaxbcd._base.linear import gram, solve_where
from jaxbcd._objective import Limits, Problem
from jaxbcd._objective.physical.problem import LONGEST_STEP, PhysicalProblem, Plant, systems_at
from jaxbcd._objective.physical.slopes import with_best_states
from jaxbcd._results.evidence import RUNNERS_UP
from jaxbcd._solvers import Stopping, minimise
from jaxbcd._start.black_box import Targets, targets_of
from jaxbcd._start.restarts import Minima

# The effort of a round, and the most rounds. `benchmarks/physical.py` shows what they solve. A
# response costs the cube of the states, so large models get the fewest starts.
_FEWEST_STARTS, _MOST_STARTS, _CANDIDATES, _ROUNDS = 24, 96, 7, 4
# The search ends after this many rounds in a row that found nothing better.
_PATIENCE = 2
_MATCHING_STEPS, _POLISHING_STEPS = 40, 60
# A match only ranks its ends, so it stops when a step gains less than this share.
_MATCHED = 1e-3
# Beyond this error in the logarithm, the misfit grows only in proportion (a pseudo-Huber loss). So
# one wrong value of the black box cannot outweigh the rest.
_FAR = 0.3
# Ends are one if no parameter differs by this share, and match alike if their misfits do not.
_ALIKE = 0.05
# An end with more than this many times the least misfit is no rival of an adequate fit.
_CLOSE = 3.0
# Among ranges, a guess is tried up to a decade away.
_AROUND_A_GUESS = np.log(10)
# In noise variances: a tenth of a standard error. Rivals are told apart by several variances.
_UNNOTICED = 0.01


class _Candidates(NamedTuple):
    x: Float[Array, "candidates parameters"]
    is_close: Bool[Array, " candidates"]


class _Turn(NamedTuple):
    index: Any
    picked: _Candidates
    minima: Minima
    improved: Any  # the last round that lowered the least error
    goes_on: Any


def search_ranges(
    problem: PhysicalProblem,
    unfiltered: PhysicalProblem,
    x: Float[Array, " unknowns"],
    limits: Limits,
    is_adequate: Callable[[Problem, Array], Array],
) -> Minima:
    """The best distinct minima. Rounds go on while the best is not adequate, and still improves."""
    xp, plant, count = namespace(problem, x), problem.plant, problem.layout.plant
    own = Limits(*(side[:count] for side in limits))
    direct: Any = None
    if not problem.is_spectral:
        systems = systems_at(plant, x[:count])
        direct = ((systems.d != 0)[..., None] & (systems.wiring != 0)[:, None]).any(axis=(0, 2))
    targets, starts = targets_of(unfiltered, direct), _starts(plant, x[:count], own)
    # The black box of a response may mislead where the lines do not, so half the starts skip it.
    first_stages: Any = np.arange(starts.shape[1], dtype=np.int32) % 2 * problem.is_spectral

    def candidates(round_: Any) -> _Candidates:
        picked = _best(*_matched(plant, targets, own, starts[round_], first_stages))
        # Should the black box be wrong, later rounds also try some starts as they are.
        is_raw = (round_ > 0) & ~picked.is_close & (np.arange(_CANDIDATES) >= _CANDIDATES // 2)
        return picked._replace(x=xp.where(is_raw[:, None], starts[round_, :_CANDIDATES], picked.x))

    def advance(last: _Turn) -> _Turn:
        """A round has two turns: for the ends that match about as well as any, and for the rest."""
        round_, is_first = last.index // 2, last.index % 2 == 0
        picked = when(is_first, lambda: candidates(round_), last.picked)
        points = xp.concatenate([picked.x, xp.tile(x[count:], (_CANDIDATES, 1))], axis=1)
        minima = polished(problem, points, picked.is_close == is_first, limits, last.minima)
        least = minima.error[0]
        improved = xp.where(
            least < last.minima.error[0] * (1 - 1 / problem.count), round_, last.improved
        )
        is_found = xp.isfinite(least) & is_adequate(problem, minima.x[0])
        has_hope = is_first | ((round_ + 1 < _ROUNDS) & (round_ < improved + _PATIENCE))
        return _Turn(last.index + 1, picked, minima, improved, has_hope & ~is_found)

    none, zero = _Candidates(starts[0, :_CANDIDATES], xp.zeros(_CANDIDATES, bool)), xp.asarray(0)
    first = _Turn(zero, none, no_minima(x), zero, xp.array(True))
    return while_loop(lambda last: last.goes_on, advance, first).minima


def no_minima(x: Float[Array, " unknowns"]) -> Minima:
    xp = namespace(x)
    return Minima(xp.tile(x, (1 + RUNNERS_UP, 1)), xp.full(1 + RUNNERS_UP, np.inf, x.dtype))


def polished(
    problem: Problem,
    points: Float[Array, "points unknowns"],
    wanted: Bool[Array, " points"],
    limits: Limits,
    known: Minima,
) -> Minima:
    """The best of the `known` minima, and of those to which the `wanted` points lead."""
    xp, count = namespace(problem, points), problem.layout.plant

    def add(minima: Minima, point: Array) -> Minima:
        stopping = Stopping(_POLISHING_STEPS, 1e-7, _UNNOTICED / problem.count, minima.error[0])
        run, error, *_ = minimise(
            problem, with_best_states(problem, point, limits.free), limits, stopping
        )
        is_same = abs(minima.x - run.x)[:, :count].max(axis=1) < _ALIKE
        is_known = (is_same & (minima.error <= error)).any()
        errors = xp.append(xp.where(is_same, np.inf, minima.error), error)
        order = xp.argsort(errors, stable=True)[:-1]
        joined = Minima(xp.concatenate([minima.x, run.x[None]])[order], errors[order])
        return choose(is_known, minima, joined)

    def turn(minima: Minima, row: tuple[Array, Array]) -> tuple[Minima, tuple]:
        return when(row[1], lambda: add(minima, row[0]), minima), ()

    return scan(turn, known, (points, wanted))[0]


def _starts(plant: Plant, x: Array, limits: Limits) -> Float[Array, "rounds starts parameters"]:
    """A Latin hypercube for each round, the same in every fit. The very first is `x`."""
    xp, rng = namespace(x, limits), np.random.default_rng(0)
    count = int(
        np.clip(4 * _MOST_STARTS // max(plant.model._states, 1), _FEWEST_STARTS, _MOST_STARTS)
    )
    cells = np.tile(np.arange(count)[:, None], (_ROUNDS, 1, len(x)))
    shares = ((rng.permuted(cells, axis=1) + rng.random(cells.shape)) / count).astype(x.dtype)
    x, is_range = xp.clip(x, *limits), xp.isfinite(limits.upper - limits.lower)
    low = xp.where(is_range, limits.lower, x - _AROUND_A_GUESS)
    high = xp.where(is_range, limits.upper, x + _AROUND_A_GUESS)
    return set_at(xp.clip(low + shares * (high - low), *limits), (0, 0), x).astype(x.dtype)


def _best(ends: Array, misfits: Array) -> _Candidates:
    """Rivals match alike at different points. A valley would fill all places with such ends."""
    xp = namespace(ends, misfits)
    ranks, is_close = xp.argsort(xp.argsort(misfits)), misfits <= _CLOSE * (misfits.min() + 1)

    def pick(passed: tuple[Array, Array], index: Any) -> tuple[tuple[Array, Array], _Candidates]:
        repeats, ties = passed
        best = xp.argmin(ranks + len(ranks) * (2 * repeats + (ties & (index > RUNNERS_UP))))
        picked = _Candidates(ends[best], is_close[best] & (repeats[best] == 0))
        repeats = repeats + (abs(ends - ends[best]).max(axis=1) < _ALIKE)
        return (repeats, ties | (abs(misfits - misfits[best]) < _ALIKE * misfits[best])), picked

    return scan(pick, (0 * ranks, ranks < 0), np.arange(_CANDIDATES))[1]


@compiled(to_host=True, on_one_core=True)
def _matched(
    plant: Plant,
    targets: Targets,
    limits: Limits,
    starts: Array,
    first_stages: Int[Array, " starts"],
) -> tuple[Float[Array, "starts parameters"], Float[Array, " starts"]]:
    """Levenberg-Marquardt on the logarithm of the response, where gains and delays are linear."""

    def products(x: Array, stage: Array) -> Float[Array, "parameters+1 parameters+1"]:
        s, values, weights = (part[:, stage] for part in targets)

        def responses(x: Array) -> Array:
            return jax.vmap(plant.response, (None, 0, 0))(x, np.arange(len(s)), s)

        found, slopes = jax.vmap(lambda v: jax.jvp(responses, (x,), (v,)), out_axes=(None, 0))(
            np.eye(len(x), dtype=x.dtype)
        )
        # A path that the model lacks has no logarithm, and nothing to say.
        counts = (weights > 0) & (found != 0)
        errors = jnp.where(counts, jnp.log(values / found), 0)
        excess = jnp.sqrt(1 + abs(errors / _FAR) ** 2)
        rows = jnp.concatenate([slopes / found, errors[None]]) * weights / jnp.sqrt(excess)
        rows = jnp.where(counts, rows, 0).reshape(len(rows), -1)
        sums = gram(jnp.concatenate([rows.real, rows.imag], axis=1))
        return sums.at[-1, -1].set((2 * abs(weights * errors) ** 2 / (1 + excess)).sum())

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        stage, turn, x, sums, trial, damping = state
        tried = products(trial, stage)
        gains = jnp.isfinite(tried).all() & (tried[-1, -1] < sums[-1, -1])
        x, sums = choose(gains, (trial, tried), (x, sums))
        damping = jnp.where(gains, damping / 5, damping * 6)
        matrix, descent, misfit = sums[:-1, :-1], sums[:-1, -1], sums[-1, -1]
        moves = jnp.where(descent > 0, x < limits.upper, x > limits.lower)
        damped = matrix + damping * misfit * np.eye(len(x), dtype=x.dtype)
        step = solve_where(moves, damped, descent, damped.diagonal())
        step *= jnp.minimum(1, LONGEST_STEP / abs(step).max())
        ends = ~((step * descent).sum() > _MATCHED * misfit * jnp.minimum(1, 1e-2 / damping))
        ends |= (turn >= _MATCHING_STEPS) | (damping > 1e3)
        going = stage, turn + 1, x, sums, jnp.clip(x + step, *limits), damping
        return choose(ends, begun(stage + 1, x, sums), going)

    def begun(stage: Array, x: Array, sums: Array) -> tuple[Array, ...]:
        sums = jnp.where(stage < targets.s.shape[1], jnp.inf, sums)
        return varying_alike((stage, 0 * stage, x, sums, x, jnp.asarray(0.1, x.dtype)), targets)

    def match(start: tuple[Array, Array]) -> tuple[Array, Array]:
        x, stage = start
        first = begun(stage, x, jnp.zeros((len(x) + 1,) * 2, x.dtype))
        _, _, x, sums, _, _ = while_loop(lambda s: s[0] < targets.s.shape[1], advance, first)
        return x, sums[-1, -1]

    return lax.map(match, (starts, first_stages))
