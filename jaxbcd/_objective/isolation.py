"""The problem that a visit to one block solves."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbcd._base.linear import combination
from jaxbcd._objective.problem import Problem, Record
from jaxbcd._objective.sensitivity import block_outputs


def isolated(problem: Problem, x: Float[Array, " unknowns"], block: Int[Array, ""]) -> Problem:
    """The problem of one block: its input, and the output less the other blocks' shares."""
    count = problem.layout.blocks
    own, others = jnp.split((block + np.arange(count)) % count, [1])

    def of_record(record: Record) -> Record:
        target = record.y
        if count > 1:
            rest, (a, b, delay, transient, offset) = (
                _part_of(problem, others),
                problem.layout.split(x),
            )
            frozen = rest.layout.join(
                a[others], b[others], delay[others], transient[:, others], offset
            )
            shares = block_outputs(rest, frozen, _read_by(problem, record, others))
            target -= record.observed(combination(jnp.ones(count - 1, x.dtype), shares))
        return _read_by(problem, record, own)._replace(y=target)

    return replace(_part_of(problem, own), groups=problem.each(of_record))


def _part_of(problem: Problem, blocks: Int[Array, " chosen"]) -> Problem:
    """The structure of some blocks, each with an input column of its own."""
    return replace(
        problem,
        poles=problem.poles[blocks],
        integrators=problem.integrators[blocks],
        columns=tuple(range(len(blocks))),
        layout=replace(problem.layout, blocks=len(blocks)),
    )


def _read_by(problem: Problem, record: Record, blocks: Int[Array, " chosen"]) -> Record:
    columns = jnp.array(problem.columns)[blocks]
    level = None if record.level is None else record.level[columns]
    # XLA would repeat a gather inside each of its readers, which then lose their vector code.
    chosen = jax.nn.one_hot(columns, len(record.u), dtype=record.u.dtype)
    return record._replace(u=combination(chosen, record.u), level=level)
