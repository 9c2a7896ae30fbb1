"""What a study is: all that its runs depend on, checked."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbcd._base.arrays import as_count, warn_if_truncated
from jaxbcd._base.threads import is_partitionable
from jaxbcd._filters import Hold
from jaxbcd._fitting.task import Plan, Task
from jaxbcd._models.model import as_columns
from jaxbcd._models.physical import Physical
from jaxbcd._monte_carlo.loop import ClosedLoop
from jaxbcd._monte_carlo.padding import padded_lengths
from jaxbcd._objective import is_separable
from jaxbcd.signals._noise import White
from jaxbcd.signals._source import BuiltIn


@dataclass(frozen=True, eq=False)
class Design:
    """The arguments of `monte_carlo`, as its batches need them.

    Attributes:
        task: The start and the constraints; its record is a placeholder.
        inputs: The source of each column of u. Each is a pytree, which compiled code can take.
        noise: The source that `noise_std` multiplies.
        loop: Under a controller, the only source in `inputs` is that of the reference.
    """

    key: PRNGKeyArray
    system: Any
    plan: Plan
    task: Task
    sizes: tuple[int, ...]
    dt: float
    noise_std: float | tuple[float, ...]
    inputs: tuple[Partial, ...]
    noise: Partial
    hold: Hold
    standard_errors: bool
    loop: ClosedLoop | None

    @property
    def reports_modes(self) -> bool:
        """Shapes have no one scale, so a study of several outputs is of frequency and damping."""
        return is_separable(self.task.start, self.task.records)

    @property
    def is_physical(self) -> bool:
        return isinstance(self.task.start, Physical)

    @property
    def dtype(self) -> np.dtype:
        return self.task.records[0].y.dtype

    @property
    def free(self) -> np.ndarray:
        """Which parameters of the start are estimated."""
        if self.reports_modes:
            return np.ones(2 * len(self.task.start.modes()), bool)
        lower, upper, kept = map(np.asarray, self.task.constraints)
        return ~kept & (lower < upper)

    @cached_property
    def lengths(self) -> dict[int, int]:
        """The length to which each size is padded, with zeros in front."""
        # Only a system at rest, under a held input, is blind to those zeros.
        is_plain = self.hold == "zoh" and not (
            self.plan.offset or self.reports_modes or self.is_physical
        )
        if not is_plain or self.plan.initial_state != "zero":
            return {size: size for size in self.sizes}
        return padded_lengths(self.sizes)


def as_key(key: Any) -> PRNGKeyArray:
    """A typed key, from one or from a legacy key."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and not jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        try:
            key = jax.random.wrap_key_data(key)
        except TypeError:
            dtype = None
    if dtype is None or key.shape:
        raise ValueError(f"key is {key!r}. Pass one key, such as jax.random.key(0).")
    generator = str(jax.random.key_impl(key))
    if flaw := _flaw(generator, jax.random.key_data(key).size):
        raise ValueError(
            f"key is of the generator {generator}, {flaw}. "
            'Pass a key such as jax.random.key(0, impl="threefry2x32").'
        )
    return key


def _flaw(generator: str, words: int) -> str | None:
    """Why a generator cannot give each signal of each run a key of its own."""
    if generator == "unsafe_rbg":
        return "whose fold_in ignores order, so that one run's input would be another's noise"
    return "whose keys of 32 bits would repeat within a study" if words < 2 else None


def as_sizes(samples: Any) -> tuple[int, ...]:
    """The distinct numbers of samples, from one or from a list."""
    if np.ndim(samples) == 0:
        return (as_count("samples", samples, 1),)
    sizes = tuple(as_count("An entry of samples", size, 1) for size in samples)
    if not sizes or len(set(sizes)) < len(sizes):
        raise ValueError(f"samples is {samples!r}. List one or more sizes, each once.")
    return sizes


def as_input_sources(u: Any, width: int, sizes: Sequence[int], hold: Hold) -> tuple[Partial, ...]:
    """A source for each input, from one source, a list of them, or the samples themselves."""
    if callable(u):
        return (as_source("u", u),) * width
    if isinstance(u, list | tuple) and any(map(callable, u)):
        if len(u) < width:
            raise ValueError(
                f"u lists {len(u)} source(s), but there are {width} inputs. "
                "Pass one source for all inputs, or one for each."
            )
        return tuple(as_source("An entry of u", source) for source in u)
    warn_if_truncated(u)
    columns = np.asarray(as_columns(u, width))
    if max(sizes) > len(columns) or (hold == "periodic" and min(sizes) < len(columns)):
        raise ValueError(
            f"u has {len(columns)} samples, and the study asks for {list(sizes)}. "
            f"Pass samples={len(columns)}."
        )
    return tuple(Partial(recorded, column.astype(float)) for column in columns.T)


def as_source(name: str, source: Any) -> Partial:
    if not callable(source):
        raise ValueError(
            f"{name} is {source!r}. Pass a source such as signals.white(), "
            "or a function (key, samples, dt) that returns samples."
        )
    if isinstance(source, BuiltIn):
        return Partial(source)
    # A new function compiles anew: the user's may read a variable that has changed since.
    return Partial(lambda key, samples, dt: source(key, samples, dt))


def recorded(column: Float[Array, " all"], key: PRNGKeyArray, samples: int, dt: Any) -> Array:
    """The source whose every draw is the start of `column`."""
    return column[:samples]


def may_be_cut(source: Partial) -> bool:
    """Whether a draw is the start of any longer draw from the same key."""
    if isinstance(source.func, BuiltIn):
        # Without the setting, each number of a draw depends on how many are drawn.
        return is_partitionable() and not source.func._needs_exact_length
    return source.func is recorded


def check_sources(sources: Iterable[Partial], sizes: Sequence[int], dt: float) -> None:
    """Refuse a source that fails for any size, before the work starts."""
    for source in (source for source in sources if not may_be_cut(source)):
        for size in sizes:
            drawn = jax.eval_shape(drawing(source, size, dt), jax.random.key(0))
            if drawn.shape != (size,) or jnp.iscomplexobj(drawn):
                raise ValueError(
                    f"A source returned {drawn.dtype} of shape {drawn.shape} for {size} samples. "
                    f"Return real numbers of shape ({size},), and list a source for each input."
                )


def drawing(source: Partial, samples: int, dt: float) -> Any:
    """The source as a function of the key alone."""
    if isinstance(white := source.func, White):
        return lambda key: white.std * _quick_normal(key, samples).astype(float)
    return lambda key: jnp.asarray(source(key, samples, dt))


def _quick_normal(key: PRNGKeyArray, samples: int) -> Float[Array, " samples"]:
    """Normal numbers in a quarter of the time, and the same ones for either precision.

    They are float32, and a split key holds two words of random bits for the price of one.
    """
    bits = jax.random.key_data(jax.random.split(key, -(-samples // 2)))[:, :2].ravel()[:samples]
    odd = (bits >> 8 | 1).astype(np.int32).astype(np.float32)
    return np.float32(2**0.5) * lax.erf_inv(odd * 2.0**-23 - 1)
