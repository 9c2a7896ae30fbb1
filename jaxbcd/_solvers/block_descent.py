"""Block coordinate descent: the algorithm of González et al. (2024)."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxbcd._base.arrays import as_count
from jaxbcd._base.compiling import compiled
from jaxbcd._objective import Limits, Problem, isolated, settled, unknowns_of
from jaxbcd._solvers.iteration import (
    Run,
    as_tolerance,
    is_small,
    loop,
    predicted_next_change,
    relative_change,
)
from jaxbcd._solvers.region import kink_width
from jaxbcd._solvers.visit import Scales, visit

Progress = tuple[Run, Scales]
State = TypeVar("State")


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
        tol: A visit, and the run, stop when the next relative change of the parameters would be
            below this; 0 runs every step.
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

    def _recorded(self, blocks: int) -> int:
        return self.sweeps * len(self.blocks or range(blocks)) * self.inner

    def _as_sweeps(self, blocks: int, history: bool = True) -> "Sweeps":
        """For a model of this many blocks."""
        order = self.blocks or tuple(range(blocks))
        padded = np.pad(order, (0, max(blocks - len(order), 0)))
        recorded = self._recorded(blocks) if history else 1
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

    def _recorded(self, blocks: int) -> int:
        return self.recorded

    def _run(self, problem: Problem, x: Array, limits: Limits, unrolled: bool) -> Run:
        # Unrolled, the counts are the lengths of scans, so they are part of the program.
        counts = (self.visits, self.sweeps) if unrolled else None
        return block_coordinate_descent(problem, x, limits, self, counts)


@compiled(4, to_host=True)
def block_coordinate_descent(
    problem: Problem, x: Array, limits: Limits, schedule: Sweeps, unrolled: tuple[int, int] | None
) -> Run:
    """Algorithm 1 of the paper.

    repeat
        for each block i
            ỹ ← y − Σ_{j≠i} G_j u_j
            repeat θ_i ← step(θ_i; u_i, ỹ) until θ_i settles
    until β settles
    """
    visits, sweeps = unrolled or (schedule.visits, schedule.sweeps)

    def visit_block(turn: Array, progress: Progress) -> Progress:
        block = jnp.asarray(schedule.order)[turn][None]
        alone = isolated(problem, progress[0].x, block)
        return _visited(
            alone, unknowns_of(problem.layout, block), progress, limits, schedule, bool(unrolled)
        )

    def sweep(_: Array, last: tuple[Progress, Array]) -> tuple[Progress, Array]:
        (run, scales), last_change = last
        before = settled(problem, run.x, limits.free)
        progress = run._replace(x=before, aimed_unstable=jnp.array(False)), scales
        run, scales = _repeat(visit_block, progress, visits, lambda _: True, bool(unrolled))
        change = relative_change(problem, run.x - before, before, scales.weight)
        is_settled = is_small(predicted_next_change(change, change / last_change), schedule.tol)
        return (run._replace(exhausted=~is_settled), scales), change

    run = Run.at(problem.domain.feasible(x, limits), schedule.recorded)
    scales = Scales(jnp.zeros_like(x), jnp.full_like(x, jnp.inf))
    first = (run._replace(exhausted=jnp.array(True)), scales), jnp.zeros((), x.dtype)
    (run, _), _ = _repeat(sweep, first, sweeps, lambda last: last[0][0].exhausted, bool(unrolled))
    return run


def _repeat(
    turn: Callable[[Array, State], State],
    first: State,
    most: int,
    unsettled: Callable[[State], Any],
    unrolled: bool,
) -> State:
    def going(state: tuple[Array, State]) -> Array:
        return (state[0] < most) & unsettled(state[1])

    def advance(state: tuple[Array, State]) -> tuple[Array, State]:
        return state[0] + 1, turn(*state)

    return loop(going, advance, (jnp.array(0), first), most, unrolled)[1]


def _visited(
    alone: Problem,
    own: Int[Array, " theta"],
    progress: Progress,
    limits: Limits,
    schedule: Sweeps,
    unrolled: bool,
) -> Progress:
    """Take a block's `own` unknowns out of the whole, visit it, and put them back."""
    run, scales = progress
    # A delay held at a kink is let go, because the other blocks have moved.
    scales = scales._replace(radius=jnp.maximum(scales.radius, kink_width(run.x) / 8))
    theta, own_scales, own_limits = jax.tree.map(lambda whole: whole[own], (run.x, scales, limits))
    settings: dict[str, Any] = {"kind": schedule.step, "most": schedule.inner, "tol": schedule.tol}
    after, own_scales = visit(
        alone, run._replace(x=theta), own_scales, own_limits, unrolled=unrolled, **settings
    )
    x, scales = jax.tree.map(
        lambda whole, part: whole.at[own].set(part), (run.x, progress[1]), (after.x, own_scales)
    )
    return after._replace(x=x), scales
