"""The covariance of a model with several outputs, in factors whose size is linear in them."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbcd._base.arrays import namespace
from jaxbcd._base.compiling import compiled
from jaxbcd._base.linear import einsum, matmul, root
from jaxbcd._base.pytree import exportable
from jaxbcd._models.modal_model import AnyModel, ModalModel
from jaxbcd._models.modes import Modes


@exportable
class Factors(NamedTuple):
    """All parameters follow the error of a few unknowns, and those of each output add their own.

    Attributes:
        latent: The covariance of those unknowns.
        by_shared: How the shared parameters follow them, and `by_own` those of each output.
        inverse: Between `spread` and `spread`, the covariance of what an output adds.
    """

    latent: Float[Array, "unknowns unknowns"]
    by_shared: Float[Array, "shared unknowns"]
    by_own: Float[Array, "outputs own unknowns"]
    inverse: Float[Array, "#outputs own own"]
    spread: Float[Array, "outputs own"]

    @property
    def variances(self) -> tuple[Float[Array, " shared"], Float[Array, "outputs own"]]:
        shared, own = ((matmul(by, self.latent) * by).sum(-1) for by in self[1:3])
        return shared, own + self.spread**2 * self.inverse.diagonal(axis1=-2, axis2=-1)

    def among(self, model: AnyModel, chosen: np.ndarray) -> Float[Array, "... chosen chosen"]:
        """The covariance of the parameters that have these places in `params`."""
        if self.latent.ndim > 2:
            return jax.vmap(lambda factors, model: factors.among(model, chosen))(self, model)
        xp, (shared, own) = namespace(self), model._places
        row = np.argsort(np.append(shared, own))[chosen]
        slopes = xp.concatenate([self.by_shared, self.by_own.reshape(own.size, -1)])[row]
        output, term = np.divmod(np.maximum(row - len(shared), 0), own.shape[1])
        spread = self.spread[output, term] * (row >= len(shared))
        inverse = self.inverse[output[:, None] % len(self.inverse), term[:, None], term]
        added = spread[:, None] * inverse * spread * (output[:, None] == output)
        return matmul(matmul(slopes, self.latent), slopes.T) + added


def modes_with_errors(
    model: AnyModel, factors: Factors, std: Float[Array, "... all"], stand_ins: Array | None
) -> Modes:
    """`stand_ins` are as in `Evidence`."""
    if model._is_batch:
        return jax.vmap(modes_with_errors)(model, factors, std, stand_ins)
    return _modes_with_errors(model, factors, std, stand_ins)


@compiled()
def _modes_with_errors(model: AnyModel, factors: Factors, std: Array, stand_ins: Any) -> Modes:
    """To first order. Outputs do not interact, so one tangent serves the same parameter of all."""
    (shared, own), params = model._places, model._params

    def values(of_shared: Array, of_own: Array) -> tuple[Any, ...]:
        modes = model._with_params(params.at[shared].add(of_shared).at[own].add(of_own))._modes()
        return modes.frequency, modes.damping, modes.shape, modes.participation

    zeros = (jnp.zeros(places.shape[-1], params.dtype) for places in (shared, own))
    slopes = jax.jacfwd(values, (0, 1))(*zeros)

    def error(by_shared: Array, by_own: Array | None = None) -> Array:
        latent, added = matmul(by_shared, factors.by_shared), jnp.zeros((), params.dtype)
        if by_own is not None:
            latent += einsum("mok,okn->mon", by_own, factors.by_own)
            scaled = (by_own * factors.spread).swapaxes(0, 1)
            added = (matmul(scaled, factors.inverse) * scaled.conj()).sum(-1).T
        variance = (matmul(latent, factors.latent) * latent.conj()).sum(-1) + added
        is_open = jnp.any((by_shared != 0) & jnp.isinf(std[shared]), axis=-1)
        return jnp.where(is_open, np.inf, root(variance.real))

    # With free residues, a participation is only their best summary.
    has_own = not isinstance(model, ModalModel) or model.structure.rank == 1
    return replace(
        model._modes(),
        frequency_std=error(slopes[0][0]),
        damping_std=error(slopes[1][0]),
        shape_std=error(*slopes[2]),
        participation_std=error(slopes[3][0]) if has_own else None,
        stand_in=stand_ins[1 + model.structure.rigid :] if isinstance(model, ModalModel) else None,
    )
