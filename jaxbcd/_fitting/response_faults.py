"""Faults of a measured response that explain a poor fit. Each is named if its own fit is better.

Those fits happen outside a transform only, and only where the first one gives cause.
"""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from jaxbcd._assessment.disagreement import disagreements
from jaxbcd._base.arrays import on_host, to_device
from jaxbcd._objective.predicting import response_like
from jaxbcd._records.frequency import FrequencyData
from jaxbcd._records.measurements import Records
from jaxbcd._results.result import Result
from jaxbcd._results.status import Status


def with_faults_of_responses(
    result: Result, records: Records, refit: Callable[[Records], Result]
) -> Result:
    """With the evidence of them. `refit` does to other records what gave this result."""
    if not (result._spectral and result._is_plain) or result.status is Status.NOT_FINITE:
        return result
    evidence, records = result._evidence, on_host(records)
    is_poor, noted = bool(evidence.depends or result.status), partial(_noted, result)
    if is_poor and result._stable and sum(map(_area, records)) > 0:
        other = refit(tuple(frf._replace(response=frf.response.conj()) for frf in records))
        is_far_closer = 2 * (100 - float(other.fit_percent)) < 100 - float(result.fit_percent)
        # A plant with poles on both sides is unstable under either sign.
        if is_far_closer and other.status is not Status.UNSTABLE:
            return noted(conjugate_percent=other.fit_percent)
    if not result._is_separable or records[0]._shape == (1, 1):
        return result
    modes = on_host(result.model.modes())
    found: list[tuple[float, float]] = []
    with np.errstate(all="ignore"):
        for frf in records:
            response = cache(partial(response_like, result.model, frf))
            found += disagreements(frf, modes.frequency, modes.damping, response, is_poor)
    if not found:
        return result
    return noted(disagreement=[*max(found, key=lambda ends: ends[1] / ends[0]), len(found)])


def _noted(result: Result, **fields: object) -> Result:
    numbers = {name: to_device(np.asarray(v), result.cost.dtype) for name, v in fields.items()}
    return result._replace(_evidence=result._evidence._replace(**numbers))


def _area(frf: FrequencyData) -> float:
    """Within the Nyquist curves, each scaled to 1. A stable plant's runs clockwise: below zero."""
    curves = np.asarray(frf._matrix, complex)[np.argsort(frf.omega)]
    curves = curves / np.maximum(abs(curves).max(axis=0), np.finfo(float).tiny)
    return float((curves.conj() * np.roll(curves, -1, axis=0)).imag.sum() / 2)
