"""Whether each block of a separable problem stands out from the noise, and so whether it counts."""

from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbcd._assessment.diagnosis import depends_on_inputs
from jaxbcd._assessment.lines import is_smooth, likeness
from jaxbcd._assessment.outputs import Common, common_residuals
from jaxbcd._base.arrays import namespace
from jaxbcd._base.control import when
from jaxbcd._filters import as_lines
from jaxbcd._objective import Projection, Record, Separable, principal_components, summed
from jaxbcd._objective.outputs import output_sums
from jaxbcd._objective.separable.sharing import denominators

# The noise near a block is its mean power over bands of this many lines, which is right to within
# a fifth. An estimated response has errors that are alike over up to `_NEIGHBOURS` lines each way.
_BAND, _NEIGHBOURS = 32, 8
# The next two were set on measured structures, and are not derived.
# A fit is close if Σe² is below this share of Σy².
_CLOSE = 0.02
# In a close fit, a mode counts if it has this significance, or explains this share of what is left.
_FAR_OUT, _LARGE_SHARE = 50.0, 0.2
# Shapes are alike above this modal assurance criterion, as is usual in modal testing.
_ALIKE = 0.8


def significance(
    problem: Separable, x: Array, found: Projection, common: tuple[Common, ...]
) -> Float[Array, " blocks"]:
    """What each block explains, over twice what a search through the `common` residual could."""
    xp, forced = namespace(x, found), problem.places[:, : problem.forced_slots]
    own = (forced >= 0).sum(axis=1) * len(found.weights)
    # The largest of as many χ² variables as there are samples, each in the block's unknowns.
    by_chance = (np.sqrt(own + problem.layout.row) + xp.sqrt(2 * xp.log(problem.count))) ** 2
    # On exact data the residual is rounding, against which anything would stand out.
    floor = np.finfo(x.dtype).eps ** 0.9 * problem.energy
    power = (
        _noise_near_blocks(problem, x, common) * _alike_lines(problem, found)
        + floor / problem.count
    )
    return (found.losses / (2 * by_chance * power + floor)).astype(x.dtype)


def _noise_near_blocks(problem: Separable, x: Array, common: tuple) -> Float[Array, " blocks"]:
    """The power of the residual, averaged over frequency as the response of each block is.

    Bands serve better than an autoregression here, which would take a missing mode for noise.
    """
    xp, den = namespace(x, common), denominators(problem, x).den

    def of_record(record: Record, rows: Common) -> tuple[Array, Array]:
        if (omega := record.clock.omega) is not None:
            power, drive = abs(as_lines(rows.error)) ** 2 / 2, record.u[:, ::2] ** 2
            present = rows.seen[:, ::2]
        else:
            size = rows.error.shape[1]
            power = abs(xp.fft.rfft(rows.error)) ** 2 / xp.maximum(rows.seen.sum(), 1)
            drive = (abs(xp.fft.rfft(record.u, size)) ** 2).sum(axis=0, keepdims=True)
            omega = 2 * np.pi * np.arange(power.shape[1], dtype=x.dtype) / (size * record.clock.dt)
            present = xp.ones_like(power)
        squares = abs(xp.polyval(den.T[::-1, :, None], 1j * omega)) ** 2
        counts = (squares > 0) & ((omega > 0) | (not problem.trend))
        shares = _by_band((counts / xp.where(counts, squares, 1))[:, None] * drive)
        levels = _by_band(power) / xp.maximum(_by_band(present), 1)
        return (shares * levels).sum(axis=(1, 2)), shares.sum(axis=(1, 2))

    weighted, total = summed(problem.each(of_record, common))
    return weighted / xp.where(total > 0, total, 1)


def _by_band(values: Float[Array, "... lines"]) -> Float[Array, "... bands"]:
    """The last band takes what is left over."""
    whole = max(values.shape[-1] // _BAND - 1, 0) * _BAND
    bands = values[..., :whole].reshape(*values.shape[:-1], whole // _BAND, _BAND).sum(axis=-1)
    return namespace(values).concatenate([bands, values[..., whole:].sum(-1, keepdims=True)], -1)


def _alike_lines(problem: Separable, found: Projection) -> Any:
    """How many neighbouring lines of a response count as one."""
    if not problem.is_spectral:
        return 1
    xp, lines = namespace(found), as_lines(found.residuals[0])
    lagged = sum(
        (lines[..., k:] * lines[..., :-k].conj()).real.sum() for k in range(1, _NEIGHBOURS + 1)
    )
    factor = 1 + 2 * lagged / xp.maximum((abs(lines) ** 2).sum(), np.finfo(lines.dtype).tiny)
    return xp.where(is_smooth(likeness(found.residuals[0])), xp.maximum(factor, 1), 1)


def standing(problem: Separable, x: Array, found: Projection) -> Float[Array, " blocks"]:
    """Above 1, a mode counts. This runs outside a transform only.

    What a close fit of a real structure leaves is mostly non-linearity and drift, and further
    modes would mop that up without end. There a mode must stand far out.
    """
    ratios: Any = significance(problem, x, found, common_residuals(problem, found))
    if _is_close(problem, found) and _depends(problem, found):
        clear = np.maximum(ratios / _FAR_OUT, found.losses / (_LARGE_SHARE * found.normal.error))
        ratios = np.minimum(ratios, clear)
    return ratios / (1 + ratios * _has_stronger_twin(problem, x, found))


def is_poor(problem: Separable, x: Array, found: Projection) -> Bool[Array, ""]:
    """Whether a fit leaves much, and not only noise."""
    is_loose = ~_is_close(problem, found)
    return when(is_loose, lambda: _depends(problem, found), is_loose)


def _has_stronger_twin(problem: Separable, x: Array, found: Projection) -> Bool[Array, " blocks"]:
    """Which modes have a stronger one within a line of the spectrum, with a like shape."""
    damping, a2 = np.asarray(problem.layout.split(x).a).T
    poles = np.where(problem.poles > 0, (np.sqrt(damping**2 - 1 + 0j) - damping) / a2**0.5, np.nan)
    places = problem.places[:, : problem.forced_slots]
    shapes = (found.coefficients[:, places] * (places >= 0)).T * np.sqrt(found.weights)
    overlap = (np.einsum("qbo,sco->bcqs", shapes, shapes) ** 2).sum(axis=(2, 3))
    is_alike = overlap > _ALIKE * np.sqrt(np.outer(overlap.diagonal(), overlap.diagonal()))
    is_near = abs(poles[:, None] - poles) < 2 * np.pi / problem.duration
    return (is_near & is_alike & (found.losses[:, None] < found.losses)).any(axis=1)


def _is_close(problem: Separable, found: Projection) -> Bool[Array, ""]:
    energies = output_sums(tuple(group.y**2 for group in problem.groups))
    return found.normal.error < _CLOSE * (found.weights * energies).sum()


def _depends(problem: Separable, found: Projection) -> Bool[Array, ""]:
    return depends_on_inputs(problem, principal_components(problem, found.residuals, found.weights))
