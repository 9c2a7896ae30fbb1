"""Whether the inputs of a record could determine a model."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbcd._base.arrays import namespace
from jaxbcd._base.linear import matmul
from jaxbcd._filters import spectrum
from jaxbcd._objective import Problem, Record


class Movement(NamedTuple):
    """Of the inputs. To keep moving is to change often in the second half of the records."""

    some_constant: Bool[Array, ""]
    all_keep_moving: Bool[Array, ""]
    none_turns: Bool[Array, ""]


def movement(problem: Problem, free: Bool[Array, " unknowns"]) -> Movement:
    xp = namespace(problem)

    def of_record(record: Record) -> Array:
        samples = record.u.shape[1]
        sample = xp.arange(1, samples, dtype=np.int32)
        steps, first = record.u[:, 1:] - record.u[:, :-1], record.clock.first
        spans = (sample[:, None] > xp.asarray([first, (first + samples) // 2])).astype(np.float32)
        moves = matmul(xp.concatenate([steps > 0, steps < 0]).astype(np.float32), spans)
        return moves.reshape(2, -1, 2)

    rises, falls = problem.total(of_record)
    changes, late_changes = (rises + falls).T
    turns = xp.minimum(rises, falls)[:, 1] > 0
    keep_moving = late_changes > 2 * _parameters_by_input(problem, free)
    return Movement(
        xp.any((changes == 0) & problem.reads.any(axis=1)), keep_moving.all(), ~turns.any()
    )


def has_too_few_lines(problem: Problem, free: Bool[Array, " unknowns"]) -> Bool[Array, ""]:
    """Whether the spectrum of some input can determine fewer parameters than depend on it."""
    xp = namespace(problem)

    def of_record(record: Record) -> Array:
        if record.clock.hold != "periodic":
            return xp.full(len(record.u), record.length)
        if record.clock.omega is not None:
            # Weights are no excitation, and a repeated line determines no more than one.
            is_new = xp.diff(record.clock.omega, prepend=-1) > 0
            return 2 * ((spectrum(record.u, record.clock) != 0) & is_new).sum(1)
        size = xp.abs(spectrum(record.u, record.clock))
        present = size > np.finfo(size.dtype).eps ** 0.66 * size.max(1, keepdims=True)
        # A sinusoid determines two parameters, and a constant one.
        return 2 * present.sum(1) - present[:, 0]

    lines = problem.total(of_record)
    return xp.any(lines < _parameters_by_input(problem, free))


def _parameters_by_input(problem: Problem, free: Array) -> Float[Array, " inputs"]:
    """For each output. Inputs that drive the same block share its parameters."""
    layout, reads = problem.layout, problem.reads
    per_block = free[: layout.plant].reshape(layout.blocks, -1).sum(axis=1) / layout.outputs
    return (reads * per_block / reads.sum(axis=0)).sum(axis=1)
