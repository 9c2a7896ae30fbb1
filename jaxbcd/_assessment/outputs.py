"""The noise of several outputs, as each block feels it.

A block's estimates depend on the noise near its own frequencies, and along its own shape. So
their variances for white, independent noise are scaled by the residual's level there.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxbcd._assessment.lines import is_smooth, likeness
from jaxbcd._base.arrays import namespace
from jaxbcd._base.linear import contract, matmul
from jaxbcd._filters import as_lines, spectrum
from jaxbcd._objective import Projection, Record, Separable, summed
from jaxbcd._objective.sensitivity import as_blocks

# A level is the mean over this many lines, which is right to within a fifth.
_BAND = 32
_LAGS = 8


class Levels(NamedTuple):
    """The power of the noise, over that of white noise with the same variance."""

    of_blocks: Float[Array, " blocks"]
    of_outputs: Float[Array, "outputs blocks"]


def noise_levels(problem: Separable, x: Float[Array, " unknowns"], found: Projection) -> Levels:
    xp, shapes = namespace(x, found), weighted_shapes(problem, found)
    parts, tiny = problem.layout.split(x), np.finfo(x.dtype).tiny ** 0.5
    den = as_blocks(problem, parts._replace(b=parts.a[:, :1])).den
    weights = xp.sqrt(found.weights * problem.count / (found.normal.error + tiny))

    def of_record(record: Record, residual: Array) -> tuple[Array, ...]:
        rows = residual.reshape(len(weights), -1, residual.shape[-1]) * weights[:, None, None]
        omega, lines, drive, present = _spectra(record, rows)
        along = contract("qbo,oif->qbif", shapes, lines)
        power = abs(lines) ** 2, (abs(along) ** 2).sum(axis=0)
        size = abs(xp.polyval(den.T[::-1, :, None], 1j * omega)) ** 2
        is_felt = (size > 0) & ((omega > 0) | (not problem.has_offset))
        mass = _by_band(xp.where(is_felt, 1 / xp.where(size > 0, size, 1), 0)[:, None] * drive)
        own, shared = (_by_band(part) / xp.maximum(_by_band(present), 1) for part in power)
        felt = contract("oin,bin->ob", own, mass), (shared * mass).sum(axis=(1, 2))
        return *felt, mass.sum(axis=(1, 2))

    own, shared, mass = summed(problem.each(of_record, found.residuals))
    factor = _smoothness(found.residuals[0]) if problem.is_spectral else 1
    own, shared = (xp.where(part > 0, factor * part / (mass + tiny), 1) for part in (own, shared))
    # A level a little below 1 is mostly chance, and would make the errors too small.
    levels = (xp.maximum(part, xp.minimum(1, 4 * part - 1.6)) for part in (shared, own))
    return Levels(*(part.astype(x.dtype) for part in levels))


def weighted_shapes(problem: Separable, found: Projection) -> Float[Array, "slots blocks outputs"]:
    """The coefficients of each block's inputs, in units of the noise, and of unit length."""
    xp, places = namespace(found), problem.places[:, : problem.forced_slots]
    shapes = (found.coefficients[:, places] * (places >= 0)).T * xp.sqrt(found.weights)
    lengths = xp.sqrt((shapes**2).sum(axis=(0, 2), keepdims=True))
    return shapes / (lengths + np.finfo(shapes.dtype).tiny ** 0.5)


def significance(
    problem: Separable, x: Array, found: Projection, levels: Levels | None = None
) -> Float[Array, " blocks"]:
    """What each block explains, over twice what a search through its noise could."""
    xp, levels = namespace(x, found), levels or noise_levels(problem, x, found)
    own = problem.slots[:, : problem.forced_slots].sum(axis=1) * len(found.weights)
    by_chance = (np.sqrt(own + problem.layout.row) + xp.sqrt(2 * xp.log(problem.count))) ** 2
    # On exact data the residual is rounding, against which anything would stand out.
    floor = np.finfo(x.dtype).eps ** 0.9 * problem.energy
    noise = (found.normal.error * levels.of_blocks + floor) / problem.count
    return (found.losses / (2 * by_chance * noise + floor)).astype(x.dtype)


def _spectra(record: Record, rows: Float[Array, "outputs #inputs samples"]) -> tuple[Array, ...]:
    """The frequencies; the lines of `rows`, of unit power for white noise; the power of the inputs;
    and which lines are there."""
    xp, clock = namespace(rows), record.clock
    if clock.omega is not None:
        drive = record.u[:, ::2] ** 2
        return clock.omega, as_lines(rows) / 2**0.5, drive, (drive > 0).astype(drive.dtype)
    lines = spectrum(rows[:, 0], clock)[:, None] / xp.sqrt(xp.maximum(record.observations, 1))
    samples = rows.shape[-1] if clock.chirp is None else record.length
    omega = 2 * np.pi * np.arange(lines.shape[-1], dtype=rows.dtype) / (samples * clock.dt)
    drive = (abs(spectrum(record.u, clock)) ** 2).sum(axis=0, keepdims=True) / samples
    # A periodic input leaves lines empty, and the noise there does not bear on the model.
    present = drive > (1e-6 * drive.max() if clock.hold == "periodic" else -1)
    return omega, lines * present, drive, present.astype(rows.dtype)


def _by_band(values: Float[Array, "... lines"]) -> Float[Array, "... bands"]:
    """The last band takes what is left over."""
    lines = values.shape[-1]
    band = np.minimum(np.arange(lines) // _BAND, max(lines // _BAND - 1, 0))
    return matmul(values, (band[:, None] == np.arange(band[-1] + 1)).astype(values.dtype))


def _smoothness(residuals: Float[Array, "... samples"]) -> Float[Array, ""]:
    """How many neighbouring lines count as one, as in a response that was itself estimated."""
    xp, lines = namespace(residuals), as_lines(residuals)
    lagged = sum((lines[..., k:] * lines[..., :-k].conj()).real.sum() for k in range(1, _LAGS + 1))
    factor = 1 + 2 * lagged / xp.maximum((abs(lines) ** 2).sum(), np.finfo(residuals.dtype).tiny)
    return xp.where(is_smooth(likeness(residuals)), xp.maximum(factor, 1), 1)
