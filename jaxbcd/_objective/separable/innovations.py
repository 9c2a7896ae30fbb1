"""The sums of a separable problem with a noise model or a reference.

Each output then has a filter of its own, and so a Gram matrix of its own. That is the general way,
and is slower than one matrix for all.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxbcd._base.compiling import compiled
from jaxbcd._base.linear import einsum, gram, matmul
from jaxbcd._objective.instruments import closed_around, driven_by_references
from jaxbcd._objective.outputs import over_outputs
from jaxbcd._objective.problem import Record, summed
from jaxbcd._objective.sensitivity import responses_at
from jaxbcd._objective.separable.base_signals import Signals, base_signals, whole_base
from jaxbcd._objective.separable.sharing import Separable, denominators
from jaxbcd._objective.whitening import Whitened, whitened, with_innovations

Amounts = Float[Array, "outputs base"]
Grams = Float[Array, "#outputs base base"]


class BaseSums(NamedTuple):
    """Sums over the base signals X, their instruments Z and the residual e of each output.

    The slopes in an output's noise model count as the last signals of its base.

    Attributes:
        gram: Σ Z Xᵀ. With no reference, Z is X.
        left: Σ Z e.
        counts: How many samples each residual has.
        residuals: Stacked by group, with the weights of their records.
        responses: The fitted outputs after the same filter, if there is one.
        squares: With a reference, Σ Z Zᵀ and Σ X Xᵀ.
    """

    gram: Grams
    left: Amounts
    counts: Float[Array, " outputs"]
    residuals: tuple[Array, ...]
    responses: tuple[Array, ...] | None = None
    squares: tuple[Grams, Grams] | None = None


def with_loops_around(problem: Separable, x: Array, amounts: Amounts) -> tuple[Record, ...]:
    """The records, with each loop closed around the outputs that hold these amounts."""
    blocks, (count, sources, _), terms = (
        denominators(problem, x),
        problem.wiring.shape,
        problem.terms,
    )
    by_source = amounts[:, : count * (sources + problem.impulses) * problem.channels]
    numerators = by_source.reshape(len(amounts), count, -1, problem.channels)[
        :, :, :sources, :terms
    ]

    def response(s: Array) -> Complex[Array, "outputs inputs lines"]:
        powers = jnp.stack([s**power for power in range(terms)])
        fractions = responses_at(blocks, s)[:, None] * powers
        return einsum("obsk,bsi,bkl->oil", numerators, problem.wiring, fractions)

    return problem.each(lambda record: closed_around(record, response))


@compiled(to_host=True)
def unfiltered_base(problem: Separable, x: Array, record: Record) -> list[Signals]:
    """The instruments of a record whose loop is closed, if it has any; and its base signals."""
    blocks = denominators(problem, x)
    stacks = [whole_base(problem, record, base_signals(problem, blocks, record))]
    if record.explained is None:
        return stacks
    outside = base_signals(problem, blocks, driven_by_references(problem, record))
    # An estimated state holds noise, so the slopes of its response in the poles are left out.
    shape = len(blocks.den), problem.wiring.shape[1] + problem.impulses, problem.channels
    _, source, channel = np.indices(shape).reshape(3, -1)
    holds_noise = (source >= problem.wiring.shape[1]) & (channel >= problem.terms)
    kept = np.pad(~holds_noise, (0, len(stacks[0]) - len(source)), constant_values=True)
    return [whole_base(problem, record, outside) * kept[:, None], *stacks]


@compiled(to_host=True)
def filtered_base(
    problem: Separable, output: Record, stacks: list[Signals], amounts: Array, noise: Array
) -> Whitened:
    """The `unfiltered_base` through the filter of one output, which holds these amounts of it."""
    stacks = [output.observed(rows) for rows in stacks]
    error = output.y - matmul(amounts[: len(stacks[0])], stacks[-1])
    return whitened(problem.layout, noise, output, stacks, error, len(stacks[0]))


def innovation_sums(
    problem: Separable, x: Array, bases: tuple[list[Signals], ...], amounts: Amounts
) -> BaseSums:
    """`bases` are each record's `unfiltered_base`."""

    def of_record(record: Record, stacks: list[Signals]) -> tuple:
        def of_output(output: Record, amounts: Array, noise: Array) -> tuple:
            instruments, error, slopes = filtered_base(problem, output, stacks, amounts, noise)
            squares = None if slopes is None else (gram(instruments), gram(slopes))
            slopes = instruments if slopes is None else slopes
            count = with_innovations(problem.layout, output).observations
            sums = gram(instruments, slopes), matmul(instruments, error), count, squares
            return sums, error, matmul(amounts, slopes)

        return over_outputs(of_output, record, amounts, problem.layout.noise_by_output(x))

    sums, residuals, responses = zip(*problem.each(of_record, bases), strict=True)
    products, left, counts, squares = summed(sums)
    return BaseSums(products, left, counts, residuals, responses, squares)
