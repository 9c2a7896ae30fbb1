"""The Cramér-Rao bound of a study."""

import contextlib

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Bool, Float

from jaxbcd._models.model import Model
from jaxbcd._monte_carlo.batch import draw_inputs
from jaxbcd._monte_carlo.design import Design, recorded
from jaxbcd.signals._noise import White
from jaxbcd.signals._source import BuiltIn
from jaxbcd.theory import cramer_rao

# Where the input has no known spectrum, the information is averaged over this many draws.
_DRAWS = 16


def least_std(
    design: Design, mesh: Mesh, truth: Model | None, free: Bool[np.ndarray, " parameters"]
) -> Float[np.ndarray, "sizes parameters"]:
    """The least standard deviation of unbiased estimates, given the fixed parameters; or NaN."""
    noise, bound = design.noise.func, np.full((len(design.sizes), len(free)), np.nan)
    if truth is None or truth.outputs or design.loop or not isinstance(noise, White):
        return bound
    for row, covariances in enumerate(_covariances(design, mesh, truth)):
        if np.isfinite(covariances).all():
            scale = np.sqrt(np.diag(covariances[0]))
            information = np.linalg.inv(covariances / scale / scale[:, None]).mean(0)
            variances = np.diag(np.linalg.inv(information[np.ix_(free, free)]))
            bound[row, free] = (
                np.ravel(design.noise_std) * noise.std * scale[free] * np.sqrt(variances)
            )
        elif free.all() and np.isinf(covariances).all():
            bound[row] = np.inf
    return np.where(free, bound, 0)


def _covariances(
    design: Design, mesh: Mesh, truth: Model
) -> list[Float[np.ndarray, "draws parameters parameters"]]:
    """For each size, the bound in noise of unit variance."""
    sources = [source.func for source in design.inputs[: truth._width]]
    if all(isinstance(source, BuiltIn) for source in sources):
        # A system with integrators has no limit for a long record.
        with contextlib.suppress(ValueError):
            limit = np.asarray(cramer_rao(truth, design.dt, u=sources, hold=design.hold), float)
            return [limit[None] / size for size in design.sizes]
    indices = np.arange(1 if sources[0] is recorded else _DRAWS, dtype=np.int32)
    single = Mesh(mesh.devices[:1], mesh.axis_names)
    covariances = []
    for size in design.sizes:
        records = np.stack(draw_inputs(design, single, size, design.key, indices), axis=-1)
        if not np.isfinite(records).all():
            covariances.append(np.array([np.nan]))
            continue
        bounds = [cramer_rao(truth, design.dt, u=u, hold=design.hold) for u in records]
        covariances.append(np.array(bounds, float) / records.shape[1])
    return covariances
