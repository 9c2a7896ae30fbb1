"""The models that a fit allows, and their responses."""

from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxbcd._base.compiling import compiled
from jaxbcd._models.transfer_function import TransferFunction
from jaxbcd._results.result import Result
from jaxbcd._results.status import Status
from jaxbcd._results.uncertainty import drawn_params
from jaxbcd._tuning.path import Path

# Of this many models, so many may break the limit. The 50 that make 5 % are cut by 1.6 binomial
# standard deviations, so that luck of the draw seldom leaves the true share above 5 %.
_DRAWS, SPARED = 1000, 39


def allowed_params(result: Result) -> Float[Array, "draws+1 parameters"]:
    """Those of the fit, and then draws, which are the same in every call."""
    if isinstance(status := result.status, Status) and status != Status.CONVERGED:
        raise ValueError(
            f"The fit has not converged ({status}), so no controller is tuned to it. "
            + result._status_message
        )
    # A Latin hypercube: each parameter takes every quantile once, which lessens the luck.
    quantiles = [NormalDist().inv_cdf((draw + 0.5) / _DRAWS) for draw in range(_DRAWS)]
    shuffled = np.random.default_rng(0).permuted(
        np.tile(quantiles, (len(result.params), 1)), axis=1
    )
    normal: Any = np.pad(shuffled.T, ((1, 0), (0, 0)))
    return drawn_params(result, normal.astype(result.params.dtype))


def responses_of(
    path: Path, model: Any, params: Any, delay: Any, omega: Any
) -> Complex[Array, "plants frequencies"]:
    if params is None:
        return path.response(model, delay, omega)[None]

    def is_block(node: Any) -> bool:
        return isinstance(node, TransferFunction)

    def alike(node: Any) -> Any:
        """The range of a delay is static, and each would compile a program of its own."""
        return node._replace(delay_range=(0, 1)) if is_block(node) and node.delay_range else node

    return _of_draws(path, jax.tree.map(alike, model, is_leaf=is_block), params, delay, omega)


@compiled(0, to_host=True)
def _of_draws(path: Path, model: Any, params: Array, delay: Array, omega: Array) -> Array:
    plain = lax.map(lambda row: path.response(model.with_params(row), 0, omega), params)
    return plain * jnp.exp(-1j * omega * delay)
