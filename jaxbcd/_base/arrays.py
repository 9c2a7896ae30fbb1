"""Turning what users pass into checked arrays, whether it is concrete or traced."""

import functools
import operator
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

Numbers = np.ndarray | Array


def is_traced(*values: Any) -> bool:
    """Whether any number is hidden by `jit`, `vmap` or `grad`, and so cannot be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def as_numbers(name: str, value: Any) -> Numbers:
    """Real numbers, as a NumPy array unless they are traced."""
    array: Numbers
    if is_traced(value):
        array = jnp.asarray(value)
    else:
        try:
            array = _host_array(value)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{name} is not an array of numbers ({error}). Pass numbers, in rows of one length."
            ) from None
    if jnp.iscomplexobj(array):
        raise ValueError(f"{name} is complex. Pass real numbers, for example {name}.real.")
    return array


def _host_array(value: Any) -> np.ndarray:
    if value is None:
        raise TypeError("it is None")
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(np.result_type(value.dtype, np.float32)), np.nan)
    array = np.asarray(value)
    if array.dtype.kind in "mM":
        raise TypeError("it holds dates or durations")
    if array.dtype.kind in "biufc":
        return array
    if hasattr(value, "to_numpy"):
        return value.to_numpy(dtype=float, na_value=np.nan)
    return array.astype(float)


def require_finite(name: str, array: Numbers, remedy: str) -> None:
    """Refuse NaN and infinity, with the place of the first."""
    if is_traced(array) or np.isfinite(array).all():
        return
    place = tuple(int(index) for index in np.argwhere(~np.isfinite(array))[0])
    where = f" at index {place[0] if len(place) == 1 else place}" if place else ""
    kind = "NaN" if np.isnan(array[place]) else "infinite"
    raise ValueError(f"{name} is {kind}{where}: it must be finite. {remedy}")


def as_count(name: str, value: Any, least: int = 0) -> int:
    """A whole number of at least `least`."""
    try:
        count = operator.index(value)
    except TypeError:
        count = least - 1
    if count < least or isinstance(value, bool):
        raise ValueError(f"{name} is {value!r}. Pass a whole number, {least} or more.")
    return count


def float_type(*arrays: Numbers) -> np.dtype:
    """The type to compute in: the widest float given, or else JAX's default."""
    floats = [array.dtype for array in arrays if jnp.issubdtype(array.dtype, jnp.floating)]
    return jax.dtypes.canonicalize_dtype(
        functools.reduce(jnp.promote_types, floats, np.dtype("float32")) if floats else float
    )


def to_device(array: Numbers, dtype: Any) -> Array:
    """A JAX array that shares no memory with the caller's, and stays concrete under `jit`."""
    if is_traced(array):
        return jnp.asarray(array, dtype)
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.array(array, dtype))


def warn_if_truncated(*values: Any) -> None:
    """Warn, once, when arrays of float64 are about to lose digits."""
    arrays = (value for value in values if hasattr(value, "__array__") and not is_traced(value))
    if float_type() != np.float64 and any(np.asarray(a).dtype == np.float64 for a in arrays):
        _warn_of_truncation()


@functools.cache
def _warn_of_truncation() -> None:
    warnings.warn(
        "float64 data is being truncated to float32. To keep its precision, run "
        'jax.config.update("jax_enable_x64", True) at the start of the program.',
        stacklevel=4,
    )
