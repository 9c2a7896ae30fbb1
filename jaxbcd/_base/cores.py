"""Plain `jax.vmap`, outside `jit`, on every core of a CPU.

There the rule for `vmap` sees the numbers of the whole batch. So threads can share it out, each
calling one program that takes a few members in turn.
"""

from collections.abc import Callable
from contextlib import closing
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Int

from jaxbcd._base.arrays import is_traced, on_device, on_host
from jaxbcd._base.compiling import is_staged
from jaxbcd._base.threads import core_count, on_threads

# A call costs about a tenth of a small fit, so this many members make that cost negligible. Large
# members go fewer at a time, up to the second, so that no core waits long for the last call.
_MEMBERS_A_CALL, _BYTES_A_CALL = 16, 2**20
# A batch that is over in less than this many seconds shows no progress bar.
_QUIET_SECONDS = 2.0


def retain_freed_memory() -> None:
    """Keep glibc from handing each batch's buffers back to the system, to be paged in again.

    It retains up to twice the largest block yet freed, counting blocks of up to 32 MiB.
    """
    np.empty(31 * 2**20, np.uint8)


def in_turn(function: Callable[[Any], Any], count: Int[Array, ""], rows: Any) -> Any:
    """As `lax.map` over the first `count` rows. The others give zeros, and cost nothing."""

    def at(place: Array | int) -> Any:
        return function(jax.tree.map(lambda leaf: leaf[place], rows))

    def fill(place: Array, stacks: Any) -> Any:
        return jax.tree.map(
            partial(lax.dynamic_update_index_in_dim, index=place, axis=0), stacks, at(place)
        )

    size = len(jax.tree.leaves(rows)[0])
    empty = jax.tree.map(
        lambda row: jnp.zeros((size, *row.shape), row.dtype), jax.eval_shape(at, 0)
    )
    return lax.fori_loop(0, count, fill, empty)


def merged(own: Any, shared: Any) -> Any:
    """One pytree from two that each have None where the other has a leaf."""
    return jax.tree.map(
        lambda a, b: b if a is None else a, own, shared, is_leaf=lambda a: a is None
    )


def on_every_core(
    function: Callable[[Any], Any], program: Callable[..., Any], argument: Any
) -> Any:
    """`function(argument)`. Under a plain `vmap`, threads call `program` instead.

    `program(count, rows, shared)` gives `function` of each `merged` row, `in_turn`.
    """
    if not is_traced(argument) or is_staged() or not _is_on_one_cpu(argument):
        return function(argument)
    mapped = custom_vmap(function)

    @mapped.def_vmap
    def of_batch(size: int, batched: list[Any], argument: Any) -> tuple[Any, Any]:
        (varies,) = batched
        if size == 0 or is_staged(argument):
            axes = jax.tree.map(lambda flag: 0 if flag else None, varies)
            output = jax.vmap(function, (axes,))(argument)
        else:
            output = _shared_out(program, size, varies, on_host(argument))
        return output, jax.tree.map(lambda _: True, output)

    # A custom `vmap` has no reverse mode, so derivatives take the function itself.
    differentiable = jax.custom_jvp(mapped)
    differentiable.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return differentiable(argument)


def _is_on_one_cpu(argument: Any) -> bool:
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(argument)]
    is_sharded = not all(mesh.empty for mesh in (*meshes, jax.sharding.get_abstract_mesh()))
    return jax.default_backend() == "cpu" and not (
        is_sharded or jax.config.values["jax_disable_jit"]
    )


def _shared_out(program: Callable[..., Any], size: int, varies: Any, argument: Any) -> Any:
    # Imported here, because it would slow every import of the package.
    from tqdm.auto import tqdm

    rows, shared = (
        jax.tree.map(
            lambda flag, leaf, wanted=wanted: leaf if flag == wanted else None, varies, argument
        )
        for wanted in (True, False)
    )
    member_bytes = sum(leaf[0].nbytes for leaf in jax.tree.leaves(rows))
    capacity = int(np.clip(_BYTES_A_CALL // max(member_bytes, 1), 1, _MEMBERS_A_CALL))
    step = min(capacity, -(-size // core_count()))

    def call(first: int, count: int) -> Any:
        places = np.minimum(first + np.arange(capacity), size - 1)
        return program(np.int32(count), jax.tree.map(lambda leaf: leaf[places], rows), shared)

    def work(first: int) -> int:
        count = min(step, size - first)
        for whole, part in zip(outputs, jax.tree.leaves(call(first, count)), strict=True):
            whole[first : first + count] = np.asarray(part)[:count]
        return count

    retain_freed_memory()
    # An empty call compiles the program once, where each thread would compile it.
    blanks, structure = jax.tree.flatten(call(0, 0))
    outputs = [np.empty((size, *blank.shape[1:]), blank.dtype) for blank in blanks]
    bar = tqdm(total=size, unit="fit", disable=None, leave=False, delay=_QUIET_SECONDS)
    with bar, closing(on_threads(work, range(0, size, step), core_count())) as counts:
        for count in counts:
            bar.update(count)
    return on_device(jax.tree.unflatten(structure, outputs))
