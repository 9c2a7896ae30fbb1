"""Control flow that Python runs on known numbers, and that JAX stages when they are traced.

Code written with these and `namespace` has one source for both ways. Outside a transform it
compiles nothing itself, and only calls the few programs that do the heavy work.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jaxbcd._base.arrays import is_traced, namespace, varying_alike

State = TypeVar("State")


def while_loop(
    going: Callable[[State], Bool[Array, ""]], advance: Callable[[State], State], state: State
) -> State:
    if is_traced(state):
        return lax.while_loop(
            going, lambda last: varying_alike(advance(last)), varying_alike(state)
        )
    while going(state):
        state = advance(state)
    return state


def for_loop(first: Any, end: Any, turn: Callable[[Any, State], State], state: State) -> State:
    """`turn(index, state)` for each index from `first` up to `end`."""
    if is_traced(first, end, state):
        return lax.fori_loop(
            first, end, lambda *last: varying_alike(turn(*last)), varying_alike(state)
        )
    for index in range(first, end):
        state = turn(index, state)
    return state


def scan(
    turn: Callable[[State, Any], tuple[State, Any]], state: State, rows: Any
) -> tuple[State, Any]:
    """As `lax.scan`, over one row or more."""
    if is_traced(state, rows):
        return lax.scan(turn, varying_alike(state, rows), rows)
    leaves, structure = jax.tree.flatten(rows)
    outputs = []
    for row in zip(*leaves, strict=True):
        state, output = turn(state, jax.tree.unflatten(structure, row))
        outputs.append(output)
    return state, jax.tree.map(lambda *parts: np.array(parts), *outputs)


def map_rows(function: Callable[[Any], Any], rows: Any) -> Any:
    """As `lax.map`."""
    return scan(lambda none, row: (none, function(row)), (), rows)[1]


def set_at(array: Array, index: Any, values: Any) -> Array:
    """A copy with `values` at `index`."""
    if is_traced(array, index, values):
        return jax.numpy.asarray(array).at[index].set(values)
    changed: Any = np.array(array)
    changed[index] = values
    return changed


def running_maximum(rows: Array) -> Array:
    """Along the last axis."""
    if is_traced(rows):
        return lax.cummax(rows, rows.ndim - 1)
    return cast(Array, np.maximum.accumulate(rows, axis=-1))


def when(condition: Any, compute: Callable[[], State], otherwise: State) -> State:
    """`compute()` if `condition` holds. On known numbers it is not even compiled unless it does."""
    if not is_traced(condition):
        return compute() if condition else otherwise
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return lax.cond(condition, compute, lambda: otherwise)
    # JAX cannot `vmap` a `cond` under `shard_map`, but it can a loop of one turn or none.
    return while_loop(lambda s: s[0], lambda s: (s[0] & False, compute()), (condition, otherwise))[
        1
    ]


def choose(condition: Any, first: State, second: State) -> State:
    """One of two pytrees."""
    if not is_traced(condition):
        return first if condition else second
    where = namespace(condition).where
    return jax.tree.map(lambda a, b: where(condition, a, b), first, second)


def constant(tree: State) -> State:
    """The same numbers, with no derivative."""
    return lax.stop_gradient(tree) if is_traced(tree) else tree
