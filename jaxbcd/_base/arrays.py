"""Turning what users pass into checked arrays, whether it is concrete or traced."""

import functools
import operator
import warnings
from numbers import Real
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxbcd._base.batching import on_auto_axes

Numbers = np.ndarray | Array
Tree = TypeVar("Tree")
_TRACER = jax.core.Tracer
_ON_HOST = {np.ndarray, np.float32, np.float64, np.int32, np.int64, np.bool_, float, int, bool}


def is_traced(*values: Any) -> bool:
    """Whether any number is hidden by `jit`, `vmap` or `grad`, and so cannot be checked."""
    # Drivers ask this very often, and mostly of plain arrays.
    for value in values:
        if type(value) not in _ON_HOST:
            leaves = jax.tree_util.tree_leaves(values)
            return not _ON_HOST.issuperset(map(type, leaves)) and any(
                isinstance(leaf, _TRACER) for leaf in leaves
            )
    return False


def namespace(*values: Any) -> Any:
    """`jax.numpy` for traced values. For others `numpy`, whose operations need no compiling."""
    return jnp if is_traced(*values) else np


def varying_alike(tree: Tree, *others: Any) -> Tree:
    """Under `shard_map`, with each leaf marked as varying wherever any of these does.

    JAX requires that of the state of a loop, and of the branches of a condition.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    axes = frozenset().union(*map(_varying_axes, jax.tree.leaves((tree, others))))

    def marked(leaf: Any) -> Any:
        missing = tuple(sorted(axes - _varying_axes(leaf)))
        return jax.lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(marked, tree)


def _varying_axes(leaf: Any) -> frozenset[str]:
    return jax.typeof(leaf).manual_axis_type.varying


def on_host(tree: Tree) -> Tree:
    """With NumPy arrays in place of JAX's, as far as those are not traced."""
    return jax.tree.map(lambda leaf: np.asarray(leaf) if _is_concrete(leaf) else leaf, tree)


def on_device(tree: Tree) -> Tree:
    """With JAX arrays in place of NumPy's, with which they may share memory."""
    leaves, structure = jax.tree.flatten(tree)
    with jax.ensure_compile_time_eval():
        moved = iter(jax.device_put([leaf for leaf in leaves if not isinstance(leaf, jax.Array)]))
    leaves = [leaf if isinstance(leaf, jax.Array) else next(moved) for leaf in leaves]
    return jax.tree.unflatten(structure, leaves)


def _is_concrete(leaf: Any) -> bool:
    return (
        type(leaf) not in _ON_HOST and isinstance(leaf, jax.Array) and not isinstance(leaf, _TRACER)
    )


def as_numbers(name: str, value: Any, may_be_complex: bool = False) -> Numbers:
    """Numbers, as a NumPy array unless they are traced."""
    array: Numbers
    if is_traced(value):
        is_list = isinstance(value, list | tuple)
        array = on_auto_axes(jnp.asarray, value) if is_list else jnp.asarray(value)
    else:
        try:
            array = _host_array(value)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{name} is not an array of numbers ({error}). Pass numbers, in rows of one length."
            ) from None
    if jnp.iscomplexobj(array) and not may_be_complex:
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
        # JAX knows only this machine's order of bytes.
        return array.astype(array.dtype.newbyteorder("="), copy=False)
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


def as_chance(name: str, value: Any, usual: float) -> float:
    is_number = isinstance(value, Real) or getattr(value, "shape", None) == ()
    if not is_number or not 0 < float(value) < 1:
        raise ValueError(f"{name} is {value!r}. Pass a chance between 0 and 1, such as {usual}.")
    return float(value)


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
    return cast(Array, on_device(np.array(array, dtype)))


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
