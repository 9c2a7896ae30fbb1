"""The residuals of a whole problem, as searches and tests look at them.

`separable/projection.py` registers those of a problem with several outputs.
"""

from dataclasses import replace
from functools import partial, singledispatch

import numpy as np
from jaxtyping import Array, Float

from jaxbcd._base.arrays import namespace
from jaxbcd._base.linear import matmul
from jaxbcd._objective.problem import Problem
from jaxbcd._objective.sensitivity import residual, with_loop_closed

# A search adds at most five modes at a time, and so needs few principal components.
_LEADING = 6
# Passes of subspace iteration. The components serve as directions to look in, and need few digits.
_PASSES = 3

Leading = tuple[Float[Array, "records leading #inputs samples"], ...]


@singledispatch
def output_errors(
    problem: Problem, x: Float[Array, " unknowns"], fitted: Problem
) -> tuple[Float[Array, "signals samples"], ...]:
    """Stacked as by `each_output`. Unknowns that are not in `x` are at their best for `fitted`."""
    return problem.each(partial(residual, problem, x))


@singledispatch
def leading_residuals(problem: Problem, x: Float[Array, " unknowns"]) -> Leading:
    """The `principal_components` of the residuals at `x`."""
    return tuple(stack[:, None, None] for stack in output_errors(problem, x, problem))


def principal_components(
    problem: Problem, errors: tuple[Array, ...], weights: Float[Array, " outputs"]
) -> Leading:
    """The weighted residuals of all outputs in a few rows, largest first."""
    xp, outputs = namespace(errors, weights), len(weights)
    pairs = zip(problem.groups, errors, strict=True)
    stacks = [error.reshape(len(g.y), outputs, -1, g.y.shape[-1]) for g, error in pairs]
    if outputs == 1:
        return tuple(stacks)
    stacks = [xp.moveaxis(stack, 1, 0) for stack in stacks]
    rows = xp.concatenate([stack.reshape(outputs, -1) for stack in stacks], axis=1)
    rows = rows * xp.sqrt(weights)[:, None]
    # Subspace iteration from any fixed axes. Its work is linear in the outputs.
    count = min(outputs, _LEADING)
    axes = np.cos(np.outer(np.arange(1, outputs + 1), np.arange(1, count + 1) ** 2))
    for _ in range(_PASSES):
        axes = xp.linalg.qr(matmul(rows, matmul(axes.T.astype(rows.dtype), rows).T))[0]
    parts = xp.split(matmul(axes.T, rows), np.cumsum([s[0].size for s in stacks])[:-1], axis=1)
    shapes = ((count, *stack.shape[1:]) for stack in stacks)
    return tuple(xp.moveaxis(p.reshape(s), 0, 1) for p, s in zip(parts, shapes, strict=True))


@singledispatch
def with_loops_closed(problem: Problem, x: Float[Array, " unknowns"]) -> Problem:
    """With the explained inputs at `x` in each record that has a reference."""
    if not problem.is_instrumented:
        return problem
    return replace(problem, groups=problem.each(partial(with_loop_closed, problem, x)))
