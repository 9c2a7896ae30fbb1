"""Frequency responses as records of the problem.

The response to one input is a record in steady state. Its input is √w at each line, and its output
is √w H. Both hold the real and the imaginary part of each line in turn, so sums over samples are
the real parts of sums over lines.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxbcd._base.arrays import is_traced, namespace
from jaxbcd._base.messages import Message
from jaxbcd._filters import Clock, as_lines, as_parts, padded, size_class
from jaxbcd._objective.layout import InitialState
from jaxbcd._objective.problem import Problem, Record
from jaxbcd._records.frequency import FrequencyData

# Lines that are closer than this share of the highest count as one.
_CLOSEST = 1e-9


def check_lines(
    responses: tuple[FrequencyData, ...], integrates: bool, initial_state: InitialState, trend: int
) -> None:
    if trend or initial_state != "zero":
        raise ValueError(
            "A frequency response has no offset, drift or initial state. Leave those options out."
        )
    if integrates and any(not is_traced(frf.omega) and not np.all(frf.omega) for frf in responses):
        raise ValueError(
            "There is a line at 0 Hz, where the response of an integrator is infinite. "
            + Message(
                "Leave that line out, as in frf[frf.omega > 0].", "Leave that line out with --band."
            )
        )


def stacked_lines(responses: tuple[FrequencyData, ...], used: list[int]) -> Record:
    """A record for each of the `used` inputs of each response, which has one output."""
    length = length_of(responses)

    def of_input(number: int, frf: FrequencyData, column: int) -> Record:
        clock, weighted, factors = sorted_lines(frf, length)
        xp, factor = namespace(weighted), factors[0, column]
        drive = factor * (np.arange(length) % 2 == 0)
        u = xp.stack([drive * (column == other) for other in used])
        seen = (factor > 0).astype(u.dtype)
        return Record(u, None, weighted[0, column], seen, clock, xp.asarray(number, np.int32))

    pairs = ((frf, column) for frf in responses for column in used)
    records = [of_input(number, *pair) for number, pair in enumerate(pairs)]
    return jax.tree.map(lambda *leaves: namespace(leaves).stack(leaves), *records)


def length_of(responses: tuple[FrequencyData, ...]) -> int:
    """The samples of a record, padded to a length that others share unless it is traced."""
    samples = 2 * max(map(len, responses))
    return samples if is_traced(responses) else size_class(samples)


def sorted_lines(
    frf: FrequencyData, length: int
) -> tuple[Clock, Float[Array, "outputs inputs samples"], Float[Array, "#outputs #inputs samples"]]:
    """The clock, √w H and √w, by rising frequency. Numbers that are not finite become zero."""
    xp, dtype, factors = namespace(frf), frf.omega.dtype, frf._factors
    order, extra = xp.argsort(frf.omega, stable=True), length - 2 * len(frf)
    omega = xp.where(xp.isfinite(frf.omega), frf.omega, 0)[order]
    factors = xp.ones_like(frf._matrix.real) if factors is None else factors
    finite = xp.isfinite(frf._matrix) & xp.isfinite(factors) & frf._measured[:, None, None]
    # With √2, the mean square of a record is a mean over its lines.
    factors = 2**0.5 * xp.moveaxis(xp.where(finite, factors, 0)[order], 0, -1)
    response = xp.moveaxis(xp.where(finite, frf._matrix, 0)[order], 0, -1)
    highest = xp.where(omega[-1] > 0, omega[-1], 1)
    lines = xp.concatenate([xp.zeros(extra // 2, dtype), omega])
    clock = Clock(np.pi / highest, None, "periodic", xp.asarray(extra, np.int32), omega=lines)
    both = as_parts(factors * response), xp.repeat(factors, 2, axis=-1)
    weighted, factors = (padded(part.astype(dtype), length) for part in both)
    return clock, weighted, factors


def by_channel(
    problem: Problem, signals: Float[Array, "... samples"]
) -> Complex[Array, "records outputs inputs lines"]:
    """Signals that are stacked as the outputs are. With one output, each input is a record."""
    shape = len(problem.groups[0].y), problem.layout.outputs, -1, signals.shape[-1]
    return as_lines(signals.reshape(shape))


def line_factors(problem: Problem) -> Float[Array, "records outputs inputs lines"]:
    """√w in the units of the problem, of responses that have weights."""
    group = problem.groups[0]
    factors = group.u.sum(axis=1) if group.factors is None else group.factors
    return by_channel(problem, namespace(group).broadcast_to(factors, group.y.shape)).real


def resolving_time(clock: Clock) -> Any:
    """The duration of a time record that resolves these lines, of one record or a stack."""
    assert clock.omega is not None
    xp, highest = namespace(clock), clock.omega.max()
    gaps = xp.diff(clock.omega, prepend=0 * highest)
    return 2 * np.pi / xp.where(gaps > _CLOSEST * highest, gaps, highest).min()
