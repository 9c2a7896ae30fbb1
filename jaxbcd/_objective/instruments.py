"""The part of each input that the references explain, which the noise has no share in.

The controller is estimated from the records, as u = drive + feedback · y, and the loop is closed
around the present model. The explained input then lacks exactly what that model would integrate or
amplify without bound. Errors here cost precision, and bring no bias.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Array, Complex, Float

from jaxbcd._base.arrays import namespace
from jaxbcd._base.control import constant, map_rows
from jaxbcd._base.linear import contract, fft_length, matmul
from jaxbcd._filters import padded, size_class
from jaxbcd._objective.autoregression import error_filter, past_products, predictor, usable_lags
from jaxbcd._objective.problem import Loop, Problem, Record, summed
from jaxbcd._records.data import Data

# Of the controller's ARX model: enough for a PID with a filter, a notch and a short delay.
LAGS = 16
# The loop is simulated by transforms, damped by this many e-folds so that it cannot wrap around.
_DAMPING = 6.0
# A controller fits exactly in many ways, and a ridge picks one that varies smoothly with the data.
# But it blurs the large gains of a finely sampled loop. So the largest is taken that costs less
# than this share of the input's changes.
_RIDGES = np.array([1e-7, 1e-9, 1e-11, 1e-13])
_BLUR = 1e-4


def with_loops(problem: Problem, records: tuple[Data, ...]) -> Problem:
    """From an ARX model of each input on the outputs and the references."""
    xp, dtype = namespace(problem), problem.count.dtype
    given = [xp.where(xp.isfinite(data.reference), data.reference, 0).T for data in records]
    peaks = constant(xp.stack([abs(rows).max(axis=1) for rows in given]).max(axis=0))
    references = tuple(
        xp.stack([padded(given[number], group.y.shape[-1]) for number in numbers]).astype(dtype)
        / xp.where(peaks > 0, peaks, 1).astype(dtype)[:, None]
        for group, numbers in zip(problem.groups, problem.members, strict=True)
    )
    outputs = problem.layout.outputs
    used = xp.stack([usable_lags(problem.count / outputs, LAGS)] * (1 + outputs + len(peaks)))

    def controller(column: int) -> Float[Array, "signals lags"]:
        def products(record: Record, outside: Array) -> Array:
            if record.factors is not None:
                record = record._replace(weight=record.factors.min(axis=0))
            signals = record.u[column][None], record.y.reshape(outputs, -1), outside
            return past_products(record, xp.concatenate(signals), LAGS)

        weights = _smoothest_predictor(summed(problem.each(products, references)), used)
        return xp.concatenate([error_filter(weights)[None], weights[1:]])

    taps = xp.stack([controller(column) for column in range(len(problem.reads))])

    def of_record(record: Record, outside: Array) -> Record:
        if record.level is not None:
            # The loop starts in equilibrium with the first references. Any jump, there or at the
            # end, would pass through the controller's derivative and outweigh all the rest.
            rest = xp.asarray(outside)[:, record.clock.first]
            outside = (outside - rest[:, None]) * record.clock.present(outside.shape[1])
        held = xp.pad(outside, ((0, 0), (0, _transform_size(record) - outside.shape[1])), "edge")
        gains, lines = _transform(record, taps, 0), _transform(record, held, record.clock.first)
        drive, feedback = (gains[:, 1 + outputs :] * lines).sum(axis=1), gains[:, 1 : 1 + outputs]
        return record._replace(loop=Loop(drive / gains[:, 0], feedback / gains[:, :1]))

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


def closed_around(
    record: Record, response: Callable[[Array], Complex[Array, "outputs inputs lines"]]
) -> Record:
    """With the explained inputs in place of the loop, for a plant with this function of s."""
    if record.loop is None:
        return record
    xp, (drive, feedback), samples = namespace(record), record.loop, record.y.shape[-1]
    size, rate = 2 * (drive.shape[1] - 1), _DAMPING / record.length
    angle = rate + 1j * np.linspace(0, np.pi, drive.shape[1], dtype=record.y.dtype)
    # A hold counts as half a sample of delay, and its aliases are left out.
    plant = response(angle / record.clock.dt) * xp.exp(-angle * 0.5 * (record.clock.hold == "zoh"))
    xp = namespace(plant, record)
    if len(plant) == 1:
        output = (plant[0] * drive).sum(axis=0) / (1 - (plant[0] * feedback[:, 0]).sum(axis=0))
        lines = drive + feedback[:, 0] * output
    else:
        around = np.eye(len(drive), dtype=record.y.dtype) - contract(
            "iol,ojl->lij", feedback, plant
        )
        lines = xp.linalg.solve(around, drive.T[..., None])[..., 0].T
    damped = xp.fft.irfft(lines, size)[:, :samples]
    growth = xp.exp(rate * (np.arange(samples, dtype=damped.dtype) - record.clock.first))
    explained = (damped * growth * record.clock.present(samples)).astype(record.y.dtype)
    return record._replace(loop=None, explained=explained)


def driven_by_references(problem: Problem, record: Record) -> Record:
    """A record whose loop is closed, with the explained inputs in place of the measured ones."""
    assert record.explained is not None
    level = record.level
    if level is not None and problem.estimates_state:
        # The record is from mid-run, so they share the mean of the inputs, and not their start.
        is_integrated = (problem.reads * problem.integrators).any(axis=1)
        shift = (record.u - record.explained).sum(axis=1) / record.length
        level = namespace(shift).where(is_integrated, 0, level + shift)
    return record._replace(u=record.explained, level=level, explained=None)


def _transform_size(record: Record) -> int:
    return 2 * fft_length(size_class(record.y.shape[-1]))


def _transform(record: Record, signals: Array, first: Any) -> Complex[Array, "... lines"]:
    xp, size = namespace(record, signals), _transform_size(record)
    times = xp.maximum(np.arange(signals.shape[-1]) - first, 0).astype(signals.dtype)
    return xp.fft.rfft(signals * xp.exp(-_DAMPING / record.length * times), size)
