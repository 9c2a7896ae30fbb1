"""What a signal source is, and how a built-in one describes its spectrum."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from jaxbcd._base.arrays import as_numbers, is_traced

Source = Callable[[PRNGKeyArray, int, Any], Float[Array, " samples"]]


class Lines(NamedTuple):
    """Distinct frequencies in [0, π] radians a sample, and the mean square at each."""

    frequency: Float[np.ndarray, " lines"]
    power: Float[np.ndarray, " lines"]


class Density(NamedTuple):
    """A spectrum on [0, π] radians a sample, whose mean is `variance`.

    It is smooth between `edges`, except near `poles`, which are logarithms of poles in z.
    """

    variance: float
    at: Callable[[Float[np.ndarray, " nodes"]], Float[np.ndarray, " nodes"]]
    poles: Complex[np.ndarray, " poles"] = np.zeros(0, complex)
    edges: Float[np.ndarray, " edges"] = np.zeros(0)


class BuiltIn(abc.ABC):
    """A source whose spectrum is known."""

    # Otherwise the start of a longer draw is itself a valid draw.
    _needs_exact_length: ClassVar[bool] = False

    @abc.abstractmethod
    def __call__(
        self, key: PRNGKeyArray, samples: int, dt: Any = None
    ) -> Float[Array, " samples"]: ...

    @abc.abstractmethod
    def _spectrum(self, dt: float | None) -> Lines | Density:
        """The spectrum of an endless record."""


def as_level(name: str, value: Any) -> float:
    """One concrete, finite number that is not negative."""
    level = as_numbers(name, value)
    if is_traced(level) or level.ndim or not 0 <= level < np.inf:
        raise ValueError(
            f"{name} is {value!r}. Pass one finite number that is not negative, and not traced."
        )
    return float(level)
