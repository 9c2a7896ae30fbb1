"""How `vmap` runs a function with loops of its own: on each device's share, and as suits it."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend.core import jaxpr_as_fun
from jax.sharding import PartitionSpec


def on_mesh_of(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call it with the arguments' mesh current, as JAX's `vmap` over an Explicit axis needs."""
    mesh = _explicit_mesh(arguments)
    with nullcontext() if mesh is None else jax.sharding.use_abstract_mesh(mesh):
        return function(*arguments)


def on_auto_axes(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call it with any Explicit axes of the arguments' mesh left to the compiler.

    Not all of JAX's operations have rules for those. Under `vmap` the batch stays where it is.
    """
    if (mesh := _explicit_mesh(arguments)) is None:
        return function(*arguments)

    def placed(*arguments: Any) -> Any:
        # A number that is on no mesh takes this one from the product, and keeps its derivative.
        on_mesh = jax.tree.map(lambda x: x * jnp.ones((), x.dtype), arguments)
        axes = {"axes": mesh.explicit_axes, "out_sharding": PartitionSpec()}
        return jax.sharding.auto_axes(function, **axes)(*on_mesh)

    with jax.sharding.use_abstract_mesh(mesh):
        return jax.jit(placed)(*arguments)


def _explicit_mesh(values: Any) -> Any:
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(values))
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def over_batches(function: Callable[[Any], Any], argument: Any) -> Any:
    """`function(argument)`, with a rule for `vmap`. The function must be under `jax.jit`.

    On a CPU the members go in turn: each stays in cache, and none waits for the slowest. On an
    accelerator they go side by side. The platform compiled for decides.
    """
    return _with_rule(_traced_once(function, argument))(argument)


def _traced_once(function: Callable[[Any], Any], argument: Any) -> Callable[[Any], Any]:
    """`jit` would trace the function again in the rule, which runs outside the `vmap`."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(argument)

    def call(argument: Any) -> Any:
        leaves = jax.tree.leaves(argument)
        if (
            list(map(jax.typeof, leaves)) != traced.in_avals
            or not jax.sharding.get_abstract_mesh().empty
        ):
            return function(argument)
        return jax.tree.unflatten(jax.tree.structure(shapes), jaxpr_as_fun(traced)(*leaves))

    return call


def _with_rule(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    mapped = custom_vmap(function)

    @mapped.def_vmap
    def of_batch(size: int, batched: list[Any], argument: Any) -> tuple[Any, Any]:
        leaves, tree = jax.tree.flatten(argument)
        varies = jax.tree.leaves(batched)
        rows = [leaf for leaf, flag in zip(leaves, varies, strict=True) if flag]
        shared = [leaf for leaf, flag in zip(leaves, varies, strict=True) if not flag]

        def on_device(rows: list[Any], shared: list[Any]) -> Any:
            def member(call: Callable[[Any], Any], row: list[Any]) -> Any:
                own, common = iter(row), iter(shared)
                leaves = [next(own if flag else common) for flag in varies]
                return call(jax.tree.unflatten(tree, leaves))

            return lax.platform_dependent(
                rows,
                # The rule itself, so that a `vmap` around this one is a loop too.
                cpu=lambda rows: lax.map(lambda row: member(mapped, row), rows),
                default=jax.vmap(lambda row: member(mapped.fun, row)),
            )

        output = _on_each_device(on_device, size, rows, shared)
        return output, jax.tree.map(lambda _: True, output)

    return mapped


def _on_each_device(
    function: Callable[[list[Any], list[Any]], Any], size: int, rows: list[Any], shared: list[Any]
) -> Any:
    """A loop over a sharded axis would gather it, so each device is given its own rows."""
    shardings = [jax.typeof(row).sharding for row in rows]
    mesh = next((s.mesh for s in shardings if not s.mesh.empty), jax.sharding.get_abstract_mesh())
    stated = next((sharding.spec[0] for sharding in shardings if sharding.spec[0]), ())
    # On axes of the kind Auto it is not known where the rows are, so all devices share them.
    axes = (*((stated,) if isinstance(stated, str) else stated), *mesh.auto_axes)
    devices = math.prod(mesh.shape[axis] for axis in axes)
    if devices == 1:
        return function(rows, shared)
    if spare := -size % devices:
        rows = [jnp.concatenate([row, jnp.repeat(row[-1:], spare, axis=0)]) for row in rows]
    if stated:
        rows = jax.sharding.reshard(rows, jax.NamedSharding(mesh, PartitionSpec(stated)))
    split, free = PartitionSpec(axes), {*mesh.auto_axes, *mesh.explicit_axes}
    specs = {"in_specs": (split, PartitionSpec()), "out_specs": split}
    output = jax.shard_map(function, mesh=mesh, axis_names=free, check_vma=False, **specs)(
        rows, shared
    )
    return jax.tree.map(lambda leaf: leaf[:size], output) if spare else output
