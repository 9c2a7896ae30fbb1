"""The part of each input that the references explain, which the noise has no share in.

The controller is estimated from the records, as u = drive + feedback · y, and the loop is closed
around the present model. The explained input then lacks exactly what that model would integrate or
amplify without bound. Errors here cost precision, and bring no bias.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Array, Complex, Float

from jaxbcd._base.arrays import namespace
from jaxbcd._base.control import constant, map_rows
from jaxbcd._base.linear import fft_length, matmul
from jaxbcd._filters import Blocks, padded, size_class
from jaxbcd._objective.autoregression import error_filter, past_products, predictor, usable_lags
from jaxbcd._objective.problem import Loop, Problem, Record, summed
from jaxbcd._records.data import Data

LAGS = 16
# The loop is simulated by transforms, damped by this many e-folds so that it cannot wrap around.
_DAMPING = 6.0
# A controller fits exactly in many ways, and a ridge picks one that varies smoothly with the data.
# But it blurs the large gains of a finely sampled loop. So the largest is taken that costs less
# than this share of the input's changes.
_RIDGES = np.array([1e-7, 1e-9, 1e-11, 1e-13])
_BLUR = 1e-4


def with_loops(problem: Problem, records: tuple[Data, ...]) -> Problem:
    """From an ARX model of each input on the output and the references."""
    xp, dtype = namespace(problem), problem.count.dtype
    given = [xp.where(xp.isfinite(data.reference), data.reference, 0).T for data in records]
    peaks = constant(xp.stack([abs(rows).max(axis=1) for rows in given]).max(axis=0))
    references = tuple(
        xp.stack([padded(given[number], group.y.shape[1]) for number in numbers]).astype(dtype)
        / xp.where(peaks > 0, peaks, 1).astype(dtype)[:, None]
        for group, numbers in zip(problem.groups, problem.members, strict=True)
    )
    used = xp.stack([usable_lags(problem.count, LAGS)] * (2 + len(peaks)))

    def controller(column: int) -> Float[Array, "signals lags"]:
        def products(record: Record, outside: Array) -> Array:
            own = xp.stack([record.u[column], record.y])
            return past_products(record, xp.concatenate([own, outside]), LAGS)

        weights = _smoothest_predictor(summed(problem.each(products, references)), used)
        return xp.concatenate([error_filter(weights)[None], weights[1:]])

    taps = xp.stack([controller(column) for column in range(max(problem.columns) + 1)])

    def of_record(record: Record, outside: Array) -> Record:
        if record.level is not None:
            # The loop starts in equilibrium with the first references. Any jump, there or at the
            # end, would pass through the controller's derivative and outweigh all the rest.
            rest = xp.asarray(outside)[:, record.clock.first]
            outside = (outside - rest[:, None]) * record.clock.present(outside.shape[1])
        held = xp.pad(outside, ((0, 0), (0, _transform_size(record) - len(record.y))), "edge")
        gains, lines = _transform(record, taps, 0), _transform(record, held, record.clock.first)
        drive = (gains[:, 2:] * lines).sum(axis=1)
        return record._replace(loop=Loop(drive / gains[:, 0], gains[:, 1] / gains[:, 0]))

    return replace(problem, groups=problem.each(of_record, references))


def _smoothest_predictor(products: Array, used: Array) -> Float[Array, "signals lags"]:
    xp = namespace(products)

    def with_ridge(ridge: Array) -> tuple[Array, Array]:
        weights, of_constant = predictor(products, used, ridge)
        error = xp.append(weights, of_constant) - xp.eye(1, len(products), dtype=weights.dtype)[0]
        return weights, matmul(matmul(error, products), error)

    weights, errors = map_rows(with_ridge, xp.asarray(_RIDGES, products.dtype))
    changes = products[0, 0] - 2 * products[0, 1] + products[1, 1]
    return weights[xp.argmax(constant(errors - errors.min() <= _BLUR * changes))]


def explained(problem: Problem, blocks: Blocks, record: Record) -> Float[Array, "inputs samples"]:
    if record.loop is None:
        assert record.explained is not None
        return record.explained
    xp, (drive, feedback), samples = namespace(blocks, record), record.loop, len(record.y)
    size, rate, dt = 2 * (drive.shape[1] - 1), _DAMPING / record.length, record.clock.dt
    angle = rate + 1j * np.linspace(0, np.pi, drive.shape[1], dtype=record.y.dtype)
    num, den = (xp.polyval(part.T[::-1, :, None], angle / dt) for part in blocks[:2])
    # The aliases of the hold are left out.
    lag = (0 if blocks.delay is None else blocks.delay[:, None] / dt) + (
        0.5 * (record.clock.hold == "zoh")
    )
    gains, reads = num / den * xp.exp(-angle * lag), np.array(problem.columns)
    output = (gains * drive[reads]).sum(axis=0) / (1 - (gains * feedback[reads]).sum(axis=0))
    damped = xp.fft.irfft(drive + feedback * output, size)[:, :samples]
    growth = xp.exp(rate * (np.arange(samples, dtype=damped.dtype) - record.clock.first))
    return (damped * growth * record.clock.present(samples)).astype(record.y.dtype)


def _transform_size(record: Record) -> int:
    return 2 * fft_length(size_class(len(record.y)))


def _transform(record: Record, signals: Array, first: Any) -> Complex[Array, "... lines"]:
    xp, size = namespace(record, signals), _transform_size(record)
    times = xp.maximum(np.arange(signals.shape[-1]) - first, 0).astype(signals.dtype)
    return xp.fft.rfft(signals * xp.exp(-_DAMPING / record.length * times), size)
