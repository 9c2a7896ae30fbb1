"""Whether the inputs of a record could determine a model."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool

from jaxbcd._base.arrays import namespace
from jaxbcd._base.linear import matmul
from jaxbcd._filters import spectrum
from jaxbcd._objective import Problem, Record


class Excitation(NamedTuple):
    some_constant: Bool[Array, ""]
    all_keep_moving: Bool[Array, ""]
    too_few_lines: Bool[Array, ""]


def excitation(problem: Problem, free: Bool[Array, " unknowns"]) -> Excitation:
    """How each input moves, against the number of free parameters of the blocks that read it."""
    xp = namespace(problem)

    def of_record(record: Record) -> tuple[Array, Array, Array]:
        samples = record.u.shape[1]
        sample = xp.arange(1, samples, dtype=np.int32)
        moves = (record.u[:, 1:] != record.u[:, :-1]).astype(np.float32)
        first = record.clock.first
        changes, late_changes = (
            matmul(moves, (sample > after).astype(np.float32))
            for after in (first, (first + samples) // 2)
        )
        lines = xp.full(len(record.u), record.length)
        if record.clock.hold == "periodic":
            size = xp.abs(spectrum(record.u, record.clock))
            present = size > np.finfo(size.dtype).eps ** 0.66 * size.max(1, keepdims=True)
            # A sinusoid determines two parameters, and a constant one.
            lines = 2 * present.sum(1) - present[:, 0]
        return changes, late_changes, lines

    changes, late_changes, lines = problem.total(of_record)
    reads = np.array(problem.columns) == np.arange(len(changes))[:, None]
    per_block = free[: problem.layout.shared].reshape(problem.layout.blocks, -1).sum(1)
    needed = xp.sum(reads * per_block, axis=1)
    return Excitation(
        xp.any(changes == 0), xp.all(late_changes > 2 * needed), xp.any(lines < needed)
    )
