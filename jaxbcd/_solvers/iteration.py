"""The loop that all solvers share: it repeats a step, keeps the history, and ends the run."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbcd._base.arrays import namespace, varying_alike
from jaxbcd._base.control import choose, constant, set_at, while_loop
from jaxbcd._objective import Problem

State = TypeVar("State")


class Run(NamedTuple):
    """Where a solver ended. Whether that is a stationary point is judged elsewhere.

    Attributes:
        history: The sum of squares before each of the `steps`.
        exhausted: It ended because it had no steps left.
        aimed_unstable: Its last step aimed outside the stable region.
    """

    x: Float[Array, " unknowns"]
    history: Float[Array, " most"]
    steps: Int[Array, ""]
    exhausted: Bool[Array, ""]
    aimed_unstable: Bool[Array, ""]

    @classmethod
    def at(cls, x: Float[Array, " unknowns"], recorded: int) -> "Run":
        """One that is yet to begin, with space for `recorded` steps in its history."""
        xp = namespace(x)
        no = xp.array(False)
        return cls(x, xp.zeros(recorded, x.dtype), xp.array(0, "int32"), no, no)


class Step(NamedTuple, Generic[State]):
    """What a solver hands `iterate` at each turn.

    Attributes:
        x: The best point so far.
        state: All else that the solver needs for its next turn.
        error: The sum of squares before the step.
        done: The solver's own test of convergence.
        counts: False for a turn that only shortened the last step.
    """

    x: Float[Array, " unknowns"]
    state: State
    error: Float[Array, ""]
    done: Bool[Array, ""]
    counts: Bool[Array, ""] | bool = True


def iterate(
    step: Callable[[Float[Array, " unknowns"], State], Step[State]],
    run: Run,
    state: State,
    turns: Any,
    unrolled: bool,
) -> tuple[Run, State]:
    """Continue `run` until the solver is done, fails, or has had its `turns`."""
    xp = namespace(run, state)

    def going(carry: tuple[Run, State, Array]) -> Bool[Array, ""]:
        return carry[0].exhausted & (carry[2] < turns)

    def advance(carry: tuple[Run, State, Array]) -> tuple[Run, State, Array]:
        run, state, turn = carry
        x, state, error, done, counts = step(run.x, state)
        place, is_kept = xp.minimum(run.steps, len(run.history) - 1), run.steps < len(run.history)
        history = set_at(run.history, place, xp.where(counts & is_kept, error, run.history[place]))
        sound = xp.isfinite(x).all()
        goes_on = ~done & sound & xp.isfinite(error)
        x, steps = xp.where(sound, x, run.x), run.steps + counts
        return Run(x, history, steps, goes_on, run.aimed_unstable), state, turn + 1

    begun = run._replace(exhausted=xp.array(True))
    return loop(going, advance, (begun, state, xp.array(0)), turns, unrolled)[:2]


def loop(
    going: Callable[[State], Bool[Array, ""]],
    advance: Callable[[State], State],
    state: State,
    most: int,
    unrolled: bool,
) -> State:
    """`advance` while `going`, which must hold at most `most` times.

    Unrolled, it is a scan, which has a reverse mode.
    """
    if not unrolled:
        return while_loop(going, advance, state)

    @jax.checkpoint
    def turn(state: State, _: None) -> tuple[State, None]:
        if jax.sharding.get_abstract_mesh().manual_axes:
            # JAX cannot `vmap` a `cond` under `shard_map`.
            return choose(going(state), advance(state), state), None
        return lax.cond(going(state), advance, lambda same: same, state), None

    return lax.scan(turn, varying_alike(state), length=most)[0]


def relative_change(
    problem: Problem, step: Array, x: Array, weight: Float[Array, " unknowns"]
) -> Float[Array, ""]:
    """‖step‖ / ‖x‖, with each unknown weighted by its effect, so that units do not matter."""
    xp = namespace(step, weight)
    size = xp.sum((weight * x**2)[: problem.layout.shared])
    change = xp.sum(weight * step**2) / xp.maximum(size, np.finfo(x.dtype).tiny)
    return xp.sqrt(constant(change))


def predicted_next_change(change: Float[Array, ""], rate: Float[Array, ""]) -> Float[Array, ""]:
    """The change after this one, since steps shrink at a steady rate."""
    return change * namespace(change, rate).clip(rate, 0.01, 1)


def is_small(change: Float[Array, ""], tol: Any) -> Bool[Array, ""]:
    """Whether a relative change is below `tol`, or as near to it as the precision allows."""
    xp = namespace(change, tol)
    return (tol > 0) & ~(change > xp.maximum(tol, 4 * np.finfo(change.dtype).eps))


def as_tolerance(tol: Any) -> float:
    if not isinstance(tol, Real) or not 0 <= float(tol) < math.inf:
        raise ValueError(f"tol is {tol!r}. Pass a relative change such as 1e-10, or 0 for none.")
    return float(tol)
