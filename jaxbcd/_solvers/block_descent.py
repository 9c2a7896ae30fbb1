"""Block coordinate descent: the algorithm of González et al. (2024)."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbcd._base.arrays import as_count
from jaxbcd._objective import (
    Limits,
    Problem,
    isolated,
    normal_equations,
    prepared,
    settled,
)
from jaxbcd._solvers.iteration import Run, as_tolerance, choose, is_small, loop, relative_change
from jaxbcd._solvers.region import (
    bounded_step,
    kink_width,
    moved,
    next_reach,
    reflected,
    stays_stable,
)

_MOST_HALVINGS = 30


class _Progress(NamedTuple):
    """What passes from one visit to the next."""

    run: Run
    weight: Float[Array, " unknowns"]
    reach: Float[Array, " unknowns"]


class _Visit(NamedTuple):
    progress: _Progress
    step: Float[Array, " unknowns"]
    descent: Float[Array, " unknowns"]
    ceiling: Float[Array, ""]
    trial: Float[Array, " unknowns"]
    taken: Int[Array, ""]
    halvings: Int[Array, ""]
    done: Bool[Array, ""]


@jax.tree_util.register_static
@dataclass(frozen=True)
class BlockDescent:
    """Sweeps that visit each block in turn, and step on it while the others are frozen.

    With the instrument φ̂ = ∂(G u)/∂θ, a step is θ + (Σφ̂φᵀ)⁻¹ Σφ̂e. Gauss-Newton takes φ = φ̂,
    and halves a step until V does not rise. SRIVC builds φ from the filtered output. A step
    that leaves the stable region is mirrored back or, above two poles, shortened.

    Args:
        step: `"srivc"` or `"gn"`.
        sweeps: The most sweeps.
        inner: The most steps in a visit; 1 is backfitting.
        tol: A visit, and the run, stop at a relative change of the parameters below this;
            0 runs every step.
        blocks: The blocks to visit, in order. The others stay frozen. By default, all.
    """

    step: Literal["srivc", "gn"] = "srivc"
    sweeps: int = 30
    inner: int = 10
    tol: float = 1e-10
    blocks: Sequence[int] | None = None

    def __post_init__(self) -> None:
        if self.step not in ("srivc", "gn"):
            raise ValueError(f'step is {self.step!r}. Use "srivc" or "gn".')
        for name in ("sweeps", "inner"):
            object.__setattr__(self, name, as_count(name, getattr(self, name), 1))
        object.__setattr__(self, "tol", as_tolerance(self.tol))
        if self.blocks is not None:
            listed = self.blocks if isinstance(self.blocks, Iterable) else ()
            blocks = tuple(as_count("An entry of blocks", block) for block in listed)
            if not blocks:
                raise ValueError(f"blocks is {self.blocks!r}. List the blocks to visit, as in [1].")
            object.__setattr__(self, "blocks", blocks)

    def _run(self, problem: Problem, x: Array, limits: Limits, unrolled: bool) -> Run:
        return self._as_sweeps(problem.layout.blocks)._run(problem, x, limits, unrolled)

    def _as_sweeps(self, blocks: int, history: bool = True) -> "Sweeps":
        """For a model of this many blocks."""
        order = self.blocks or tuple(range(blocks))
        padded = np.pad(order, (0, max(blocks - len(order), 0)))
        recorded = self.sweeps * len(order) * self.inner if history else 1
        return Sweeps(padded, len(order), self.sweeps, self.step, self.inner, self.tol, recorded)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sweeps:
    """`BlockDescent` with its schedule as numbers, so that all schedules can share one program.

    A sweep visits the first `visits` blocks of `order`. To be unrolled, the counts must be known.
    """

    order: Int[np.ndarray, " places"]
    visits: int
    sweeps: int
    step: Literal["srivc", "gn"] = field(metadata={"static": True})
    inner: int = field(metadata={"static": True})
    tol: float = field(metadata={"static": True})
    recorded: int = field(metadata={"static": True})

    def _run(self, problem: Problem, x: Array, limits: Limits, unrolled: bool) -> Run:
        layout, order, visits = problem.layout, jnp.asarray(self.order), self.visits
        owned = [np.isin(layout.owner, (block, -1)) for block in range(layout.blocks)]
        places = jnp.array([np.flatnonzero(row) for row in owned])

        def visit(state: tuple[_Progress, Array]) -> tuple[_Progress, Array]:
            (run, weight, reach), turn = state
            own = places[order[turn]]
            # A delay held at a kink is let go, because the other blocks have moved.
            released = jnp.maximum(reach, kink_width(run.x) / 8)
            before = _Progress(run._replace(x=run.x[own]), weight[own], released[own])
            alone = isolated(problem, run.x, order[turn])
            after = self._visit(alone, before, Limits(*(side[own] for side in limits)), unrolled)
            run = after.run._replace(
                x=run.x.at[own].set(after.run.x), repelled=run.repelled | after.run.repelled
            )
            weight, reach = weight.at[own].set(after.weight), reach.at[own].set(after.reach)
            return _Progress(run, weight, reach), turn + 1

        def sweep(state: tuple[_Progress, Array]) -> tuple[_Progress, Array]:
            before, count = state
            x = settled(problem, before.run.x, limits.free)
            begun = before._replace(run=before.run._replace(x=x, repelled=jnp.array(False)))
            after, _ = loop(lambda s: s[1] < visits, visit, (begun, jnp.array(0)), visits, unrolled)
            small = is_small(relative_change(problem, after.run.x - x, x, after.weight), self.tol)
            return after._replace(run=after.run._replace(exhausted=~small)), count + 1

        history = jnp.zeros(self.recorded, x.dtype)
        run = Run(x, history, jnp.array(0), jnp.array(True), jnp.array(False))
        first = _Progress(run, jnp.zeros_like(x), jnp.full_like(x, jnp.inf))
        last, _ = loop(
            lambda s: s[0].run.exhausted & (s[1] < self.sweeps),
            sweep,
            (first, jnp.array(0)),
            self.sweeps,
            unrolled,
        )
        return last.run

    def _visit(
        self, problem: Problem, progress: _Progress, limits: Limits, unrolled: bool
    ) -> _Progress:
        """Steps on a problem of one block."""
        srivc = self.step == "srivc"
        problem = prepared(problem)

        def advance(visit: _Visit) -> _Visit:
            """Judge the last step by the cost at its end, then take the next or half the last."""
            run, _, reach = visit.progress
            normal = normal_equations(problem, visit.trial, srivc)
            accepted = jnp.array(True) if srivc else ~(normal.error > visit.ceiling)
            accepted &= jnp.isfinite(normal.error)
            went = visit.trial - run.x
            reach = next_reach(problem, reach, run.x, went, visit.descent, normal.descent)
            x = jnp.where(accepted, visit.trial, run.x)
            step = bounded_step(normal, visit.trial, limits, reach, unrolled)
            step = jnp.where(accepted, step, visit.step / 2)
            trial, repelled = _brought_back(problem, x, step, limits, unrolled)
            steps_left = visit.taken < self.inner
            takes = accepted & steps_left
            history = run.history.at[jnp.where(takes, run.steps, len(run.history))]
            run = Run(
                x,
                history.set(normal.error, mode="drop"),
                run.steps + takes,
                run.exhausted,
                jnp.where(accepted, repelled, run.repelled),
            )
            weight = jnp.where(accepted, normal.weight, visit.progress.weight)
            halvings = jnp.where(accepted, 0, visit.halvings + 1)
            small = is_small(relative_change(problem, trial - x, x, weight), self.tol)
            # SRIVC has no safeguard, so its last step needs no further look.
            ends_at_trial = takes & (small | (srivc & (visit.taken + 1 == self.inner)))
            run = run._replace(x=jnp.where(ends_at_trial, trial, x))
            done = ends_at_trial | small | (accepted & ~steps_left) | (halvings > _MOST_HALVINGS)
            bar = (normal.descent, normal.error + normal.rounding)
            descent, ceiling = choose(accepted, bar, (visit.descent, visit.ceiling))
            return _Visit(
                _Progress(run, weight, reach),
                step,
                descent,
                ceiling,
                trial,
                visit.taken + takes,
                halvings,
                done,
            )

        x, none = progress.run.x, jnp.array(0)
        zeros, no_ceiling = jnp.zeros_like(x), jnp.array(jnp.inf, x.dtype)
        first = _Visit(progress, zeros, zeros, no_ceiling, x, none, none, jnp.array(False))
        most = self.inner if srivc else self.inner * (_MOST_HALVINGS + 1) + 1
        return loop(lambda visit: ~visit.done, advance, first, most, unrolled).progress


def _brought_back(
    problem: Problem, x: Array, step: Array, limits: Limits, unrolled: bool
) -> tuple[Float[Array, " unknowns"], Bool[Array, ""]]:
    """A stable end for the step, and whether it aimed at an unstable one."""
    aim = moved(x, step, limits)

    def shorten(state: tuple[Array, Array]) -> tuple[Array, Array]:
        halvings = state[1] + 1
        return moved(x, step * 0.5 ** halvings.astype(x.dtype), limits), halvings

    def unstable(state: tuple[Array, Array]) -> Bool[Array, ""]:
        return ~stays_stable(problem, state[0], limits) & (state[1] < _MOST_HALVINGS)

    end = jnp.where(problem.poles[0] <= 2, reflected(problem, aim, limits), aim)
    if problem.layout.poles > 2:
        end, _ = loop(unstable, shorten, (end, jnp.array(0)), _MOST_HALVINGS, unrolled)
    end = jnp.where(stays_stable(problem, end, limits), end, x)
    return end, ~stays_stable(problem, aim, limits)
