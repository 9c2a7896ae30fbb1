"""What all solvers share: the loop, the test of a small step, and the outcome."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbcd._objective import Problem

State = TypeVar("State")


class Run(NamedTuple):
    """Where a solver ended. Whether that is a stationary point is judged elsewhere.

    Attributes:
        history: The sum of squares before each of the `steps`.
        exhausted: It ended because it had no steps left.
        repelled: Its last step aimed outside the stable region.
    """

    x: Float[Array, " unknowns"]
    history: Float[Array, " most"]
    steps: Int[Array, ""]
    exhausted: Bool[Array, ""]
    repelled: Bool[Array, ""]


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
        return lax.while_loop(going, advance, state)

    @jax.checkpoint
    def turn(state: State, _: None) -> tuple[State, None]:
        return lax.cond(going(state), advance, lambda same: same, state), None

    return lax.scan(turn, state, length=most)[0]


def choose(condition: Bool[Array, ""], first: State, second: State) -> State:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def relative_change(
    problem: Problem, step: Array, x: Array, weight: Float[Array, " unknowns"]
) -> Float[Array, ""]:
    """‖step‖ / ‖x‖, with each unknown weighted by its effect, so that units do not matter."""
    size = jnp.sum((weight * x**2)[: problem.layout.shared])
    change = jnp.sum(weight * step**2) / jnp.maximum(size, jnp.finfo(x.dtype).tiny)
    return jnp.sqrt(lax.stop_gradient(change))


def is_small(change: Float[Array, ""], tol: float) -> Bool[Array, ""]:
    """Whether a relative change is below `tol`, or as near to it as the precision allows."""
    return (tol > 0) & ~(change > max(tol, 4 * float(jnp.finfo(change.dtype).eps)))


def as_tolerance(tol: Any) -> float:
    if not isinstance(tol, Real) or not 0 <= float(tol) < math.inf:
        raise ValueError(f"tol is {tol!r}. Pass a relative change such as 1e-10, or 0 for none.")
    return float(tol)
