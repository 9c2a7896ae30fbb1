"""The problem that is left for some blocks while the others are frozen."""

from dataclasses import replace
from functools import reduce, singledispatch
from operator import add

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxbcd._base.arrays import namespace
from jaxbcd._base.compiling import compiled
from jaxbcd._objective.layout import Layout
from jaxbcd._objective.problem import Problem, Record
from jaxbcd._objective.sensitivity import block_outputs, with_loop_closed


@singledispatch
def isolated(
    problem: Problem, x: Float[Array, " unknowns"], blocks: Int[Array, " chosen"]
) -> Problem:
    """The problem of `blocks` alone. Its output is the target ỹ = y − Σ G_j u_j over the others."""
    return replace(_part_of(problem, blocks), groups=_with_targets(problem, x, blocks))


def unknowns_of(layout: Layout, blocks: Int[Array, " chosen"]) -> Int[Array, " own"]:
    """Where each unknown of the problem of `blocks` sits in the whole vector."""
    a, b, delay, transient, *shared = map(namespace(blocks).asarray, layout.places)
    own = replace(layout, blocks=len(blocks))
    return own.join(a[blocks], b[blocks], delay[blocks], transient[:, blocks], *shared)


@compiled()
def _with_targets(problem: Problem, x: Array, blocks: Int[Array, " chosen"]) -> tuple[Record, ...]:
    count = problem.layout.blocks - len(blocks)
    # Each chosen block moves up by one place those that come at or after it.
    others = jnp.arange(count)
    for block in jnp.sort(blocks) if len(blocks) > 1 else blocks:
        others += others >= block

    def of_record(record: Record) -> Record:
        target, record = record.y, with_loop_closed(problem, x, record)
        if count:
            frozen = x[unknowns_of(problem.layout, others)]
            rest = _part_of(problem, others)
            shares = block_outputs(rest, frozen, _read_by(problem, record, others))
            target -= record.observed(reduce(add, shares))
        return _read_by(problem, record, blocks)._replace(y=target, chunked=None)

    return problem.each(of_record)


def _part_of(problem: Problem, blocks: Int[Array, " chosen"]) -> Problem:
    """The structure of some blocks. Unless there is but one input, each gets a copy of its own."""
    own = tuple(range(len(blocks))) if any(problem.columns) else (0,) * len(blocks)
    return problem.of_blocks(blocks, own)


def _read_by(problem: Problem, record: Record, blocks: Int[Array, " chosen"]) -> Record:
    if not any(problem.columns):
        return record
    columns = jnp.asarray(np.array(problem.columns))[blocks]

    def chosen(rows: Array) -> Array:
        # XLA would repeat a gather inside each of its readers, which then lose their vector code.
        return jnp.concatenate([lax.dynamic_slice_in_dim(rows, column, 1) for column in columns])

    u, explained = jax.tree.map(chosen, (record.u, record.explained))
    level = None if record.level is None else record.level[columns]
    return record._replace(u=u, level=level, explained=explained)
