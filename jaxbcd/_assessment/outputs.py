"""The residual of several outputs as one signal: its part that has the shape of the response.

At each frequency, only that part disturbs the estimates. For one output it is the residual itself.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Complex, Float

from jaxbcd._assessment.noise import transform_size
from jaxbcd._base.arrays import namespace
from jaxbcd._base.control import map_rows
from jaxbcd._base.linear import root
from jaxbcd._filters import as_lines, as_parts
from jaxbcd._objective import Problem, Projection, Record
from jaxbcd._objective.whitening import with_innovations


class Common(NamedTuple):
    """The one residual of a record, with a row for each input of a response and else one row.

    Attributes:
        fitted: The size of the response, for a frequency response.
        seen: The share of the outputs that have a residual at each sample.
    """

    error: Float[Array, "#inputs length"]
    fitted: Float[Array, "#inputs samples"] | None
    seen: Float[Array, "#inputs samples"]


def common_residuals(problem: Problem, found: Projection) -> tuple[Common, ...]:
    """Stacked by group."""
    pairs = zip(problem.groups, found.residuals, strict=True)
    responses = found.responses or tuple(group.y - residual for group, residual in pairs)

    def of_record(record: Record, *signals: Array) -> Common:
        weighted = ((found.weights**0.5 * rows.T).T for rows in signals)
        return (_of_lines if problem.is_spectral else _in_time)(problem, record, *weighted)

    return problem.each(of_record, found.residuals, responses)


def _in_time(problem: Problem, record: Record, residual: Array, response: Array) -> Common:
    xp, error = namespace(residual, response), residual[0]
    if len(residual) > 1:
        size = transform_size(len(error))
        lines = (xp.fft.rfft(signals, size) for signals in (residual, response))
        error = xp.fft.irfft(_along(*lines)[0], size).astype(error.dtype)
    seen = record.seen[None].astype(error.dtype) if record.factors is None else record.factors
    if problem.is_whitened:
        scored = partial(with_innovations, problem.layout)
        seen = map_rows(lambda row: scored(record._replace(weight=row)).weight, seen)
    return Common(error[None], None, seen.mean(axis=0, keepdims=True))


def _of_lines(problem: Problem, record: Record, residual: Array, response: Array) -> Common:
    xp, error, fitted = namespace(residual, response), residual[0], response[0]
    if len(residual) > 1:
        error, size = _along(as_lines(residual), as_lines(response))
        error, fitted = as_parts(error), as_parts(size + 0j)
    seen = record.seen if record.factors is None else (record.factors > 0).any(axis=0)
    return Common(error, fitted, xp.broadcast_to(seen, error.shape).astype(error.dtype))


def _along(
    residual: Complex[Array, "outputs ..."], response: Complex[Array, "outputs ..."]
) -> tuple[Complex[Array, "..."], Float[Array, "..."]]:
    """The residual in the direction of the response, and the size of the response."""
    xp = namespace(residual, response)
    size = root((response.real**2 + response.imag**2).sum(axis=0))
    is_silent = size < np.finfo(size.dtype).tiny ** 0.4
    along = (response.conj() * residual).sum(axis=0) / xp.where(is_silent, 1, size)
    return xp.where(is_silent, residual[0], along), size
