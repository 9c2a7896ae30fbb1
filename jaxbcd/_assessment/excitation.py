"""Whether the inputs of a record could determine a model."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxbcd._objective import Problem, Record


class Excitation(NamedTuple):
    some_constant: Bool[Array, ""]
    all_keep_moving: Bool[Array, ""]
    too_few_lines: Bool[Array, ""]


def excitation(problem: Problem, free: Bool[Array, " unknowns"]) -> Excitation:
    """How each input moves, against the number of free parameters of the blocks that read it."""

    def of_record(record: Record) -> tuple[Array, Array, Array]:
        samples = record.u.shape[1]
        sample = jnp.arange(1, samples, dtype=np.int32)
        moves = (record.u[:, 1:] != record.u[:, :-1]).astype(np.float32)
        begin, end = record.padding.astype(np.int32), record.length.astype(np.int32)
        changes, late_changes = (
            moves @ ((sample > after) & (sample < end)).astype(np.float32)
            for after in (begin, (begin + end) // 2)
        )
        lines = jnp.full(len(record.u), samples)
        if record.clock.hold == "periodic":
            size = jnp.abs(jnp.fft.rfft(record.u))
            present = size > jnp.finfo(size.dtype).eps ** 0.66 * size.max(1, keepdims=True)
            # A sinusoid determines two parameters, and a constant one.
            lines = 2 * present.sum(1) - present[:, 0]
        return changes, late_changes, lines

    changes, late_changes, lines = problem.total(of_record)
    reads = np.array(problem.columns) == np.arange(len(changes))[:, None]
    per_block = free[: problem.layout.shared].reshape(problem.layout.blocks, -1).sum(1)
    needed = jnp.sum(reads * per_block, axis=1)
    return Excitation(
        jnp.any(changes == 0), jnp.all(late_changes > 2 * needed), jnp.any(lines < needed)
    )
