"""Carrying the covariance of a fit to other quantities: by their slopes, or by drawing models."""

from collections.abc import Callable
from numbers import Number
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbcd._base.arrays import as_count, is_traced, namespace, on_device, on_host
from jaxbcd._base.compiling import compiled
from jaxbcd._base.linear import matmul, ridge, root

# Forward mode serves any JAX function, and costs a pass for each parameter. Reverse mode costs one
# for each value, but cannot pass a `while_loop`, so it is kept for models larger than this.
_MOST_FORWARD_PASSES = 100


class Estimate(Protocol):
    """What is read of a result."""

    _covariance: Any
    _evidence: Any

    @property
    def _is_physical(self) -> bool: ...
    @property
    def model(self) -> Any: ...
    @property
    def params(self) -> Float[Array, " parameters"]: ...
    @property
    def std(self) -> Float[Array, " parameters"]: ...
    @property
    def covariance(self) -> Float[Array, "parameters parameters"]: ...


def derived(result: Estimate, function: Callable[[Any], Any]) -> tuple[Any, Any]:
    """`function(model)`, and its standard error to first order."""
    if not callable(function):
        raise ValueError(
            f"function is a {type(function).__name__}. Pass a function of the model, "
            "such as lambda model: model.modes().hertz."
        )
    if result.std.ndim > 1:
        return jax.vmap(lambda one: derived(one, function))(result)
    value = function(result.model)
    leaves, structure = jax.tree.flatten(value)
    if not leaves or not all(isinstance(leaf, jax.Array | np.ndarray | Number) for leaf in leaves):
        raise ValueError(
            f"The function returned {value!r}. Return a number or an array, or a pytree of them."
        )
    slopes, std = on_host((_slopes(result, function, leaves), result.std))
    xp = namespace(slopes, std)
    # A fixed parameter adds nothing, and an undetermined one counts only where it has an effect.
    undetermined = ((slopes != 0) & xp.isinf(std)).any(axis=-1)
    counted = (std != 0) & ~xp.isinf(std)
    shifts = xp.where(counted, slopes, 0) * xp.where(counted, std, 0)
    variances = (matmul(shifts, _correlation(result)) * shifts).sum(axis=-1)
    if result._is_physical:
        # A function of undetermined parameters is determined if their changes cancel in it.
        covariance, nulls = on_host((result._covariance, result._evidence.null_directions))
        moved, most = abs(matmul(slopes, nulls.T)), matmul(abs(slopes), abs(nulls.T))
        undetermined = (moved > np.finfo(std.dtype).eps ** 0.3 * most).any(axis=-1)
        variances = (matmul(slopes, covariance) * slopes).sum(axis=-1)
    # The rows are the real parts of all values, and then the imaginary parts if there are any.
    ends = np.cumsum([np.size(leaf) for leaf in leaves])
    errors = root(variances.reshape(-1, ends[-1]).sum(axis=0))
    errors = xp.where(undetermined.reshape(-1, ends[-1]).any(axis=0), np.inf, errors)
    parts = zip(xp.split(errors, ends[:-1]), leaves, strict=True)
    shaped = [part.reshape(np.shape(leaf)) for part, leaf in parts]
    return value, on_device(jax.tree.unflatten(structure, shaped))


def sample(result: Estimate, key: PRNGKeyArray, count: int) -> Any:
    """Models from the normal distribution of the parameters, as one pytree."""
    count = as_count("count", count, 1)
    if not isinstance(key, jax.Array | np.ndarray):
        raise ValueError(f"key is {key!r}. Pass a key, such as jax.random.key(0).")
    if result.std.ndim > 1:
        keys = jax.random.split(key, len(result.std))
        return jax.vmap(lambda one, own: sample(one, own, count))(result, keys)
    normal = jax.random.normal(key, (count, len(result.std)), result.std.dtype)
    return jax.vmap(result.model.with_params)(drawn_params(result, normal))


def drawn_params(
    result: Estimate, normal: Float[Array, "count parameters"]
) -> Float[Array, "count parameters"]:
    """The parameters to which these standard normal numbers lead. No delay is negative."""
    params, std, normal = on_host((result.params, result.std, normal))
    names = np.array(result.model.param_names)
    if not is_traced(std) and not np.isfinite(std).all():
        raise ValueError(
            f"The data do not determine {', '.join(names[~np.isfinite(std)][:5])}, so no model "
            "can be drawn. Fix those parameters or leave them out, and fit again."
        )
    xp = namespace(params, std, normal)
    spread = xp.where(xp.isinf(std), np.nan, std)
    drawn = params + spread * matmul(normal, _cholesky(_correlation(result)).T)
    is_delay = np.char.startswith(names, "delay[")
    if result._is_physical:
        is_delay = result.model._moves_a_delay & (params >= 0)
    return xp.where(is_delay, xp.maximum(drawn, 0), drawn)


def _slopes(
    result: Estimate, function: Callable[[Any], Any], leaves: list[Any]
) -> Float[Array, "values parameters"]:
    is_complex = any(map(jnp.iscomplexobj, leaves))

    def flat(params: Array) -> Array:
        values = jax.tree.leaves(function(result.model.with_params(params)))
        joined = jnp.concatenate([jnp.ravel(value) for value in values])
        parts = jnp.concatenate([joined.real, joined.imag]) if is_complex else joined
        return parts.astype(params.dtype)

    is_wide = len(result.std) > max(_MOST_FORWARD_PASSES, sum(map(np.size, leaves)))
    try:
        return (jax.jacrev if is_wide else jax.jacfwd)(flat)(result.params)
    except jax.errors.JAXTypeError as error:
        raise ValueError(
            "JAX cannot differentiate this function. Write it with jax.numpy, and without float(). "
            "Or apply it to each model of result.sample, and take the spread."
        ) from error


def _correlation(result: Estimate) -> Float[Array, "parameters parameters"]:
    """A parameter that is fixed or undetermined is correlated with no other."""
    covariance, std = on_host((result.covariance, result.std))
    xp = namespace(covariance, std)
    varies = (std > 0) & xp.isfinite(std)
    scale, identity = xp.where(varies, std, 1), np.eye(len(std), dtype=bool)
    between = xp.where(varies[:, None] & varies & ~identity, covariance, 0)
    return between / scale[:, None] / scale + identity


@compiled(to_host=True)
def _cholesky(correlation: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """With the least ridge that makes up for rounding. Unlike eigenvectors, it has a derivative."""
    identity, held = (
        jnp.eye(len(correlation), dtype=correlation.dtype),
        lax.stop_gradient(correlation),
    )

    def fails(added: Array) -> Array:
        return jnp.isnan(jnp.linalg.cholesky(held + added * identity)).any() & (added < 1)

    least = jnp.asarray(ridge(correlation.dtype), correlation.dtype)
    added = lax.while_loop(fails, lambda added: 10 * added, least)
    return jnp.linalg.cholesky(correlation + added * identity)
