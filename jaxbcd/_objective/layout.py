"""Where each unknown sits in the vector that solvers work on."""

import functools
from dataclasses import dataclass
from typing import Any, Generic, Literal, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbcd._base.arrays import namespace

InitialState = Literal["zero", "steady", "estimate"]
Part = TypeVar("Part")


def trend_terms(offset: Any, drift: Any) -> int:
    """How many powers of time are estimated in each record. A drift brings an offset with it."""
    for name, value, known in (("offset", offset, "offset"), ("drift", drift, "trend")):
        if not isinstance(value, bool | np.bool_):
            raise ValueError(
                f"{name} is {value!r}. Pass True to estimate one; subtract a known {known} from y."
            )
    return 2 if drift else int(offset)


class Parts(NamedTuple, Generic[Part]):
    """The vector, by kind. An axis has length zero where a kind is not in use."""

    a: Part  # (blocks, poles)
    b: Part  # (blocks, terms)
    delay: Part  # (blocks, 0 or 1)
    transient: Part  # (records, blocks, states): the numerator of each free response
    trend: Part  # (records, 0 to 2): the offset, then the drift
    noise: Part  # (outputs × (p + q),): d_1 … d_p, then c_1 … c_q, for each output in turn


class Limits(NamedTuple):
    """Bounds on the vector. Equal bounds fix a parameter, which is how padding stays put."""

    lower: Float[Array, " unknowns"]
    upper: Float[Array, " unknowns"]

    @property
    def free(self) -> Bool[Array, " unknowns"]:
        return self.lower < self.upper

    def fixing(self, which: Any, x: Float[Array, " unknowns"]) -> "Limits":
        where = namespace(self, which, x).where
        return Limits(where(which, x, self.lower), where(which, x, self.upper))


@dataclass(frozen=True)
class Layout:
    """A row [a, b, delay] for each block, the noise, then [transients, trend] for each record.

    Every row is padded to the largest block, so the program does not grow with their number.
    """

    blocks: int
    poles: int
    terms: int
    degree: int
    delayed: bool
    records: int
    trend: int
    initial_state: InitialState
    is_projected: bool = False  # the output is linear in none of the unknowns; see `separable`
    noise: tuple[int, int] | None = None
    outputs: int = 1

    @property
    def row(self) -> int:
        return self.poles + self.terms + self.delayed

    @property
    def states(self) -> int:
        return self.degree if self.initial_state == "estimate" else 0

    @property
    def plant(self) -> int:
        return self.blocks * self.row

    @property
    def shared(self) -> int:
        """How many unknowns belong to the model, and so to all records."""
        return self.plant + self.outputs * sum(self.noise or ())

    @property
    def per_record(self) -> int:
        return self.blocks * self.states + self.trend

    @property
    def size(self) -> int:
        return self.shared + self.records * self.per_record

    def split(self, x: Part) -> Parts[Part]:
        vector: Any = x
        rows = vector[: self.plant].reshape(self.blocks, self.row)
        own = vector[self.shared :].reshape(self.records, self.per_record)
        last_b, last_state = self.poles + self.terms, self.blocks * self.states
        return Parts(
            rows[:, : self.poles],
            rows[:, self.poles : last_b],
            rows[:, last_b:],
            own[:, :last_state].reshape(self.records, self.blocks, self.states),
            own[:, last_state:],
            vector[self.plant : self.shared],
        )

    def noise_by_output(self, x: Float[Array, " unknowns"]) -> Float[Array, "outputs p+q"]:
        return self.split(x).noise.reshape(self.outputs, sum(self.noise or ()))

    def join(
        self, a: Any, b: Any, delay: Any, transient: Any, trend: Any, noise: Any = False
    ) -> Any:
        """The inverse of `split`. Parts are broadcast, and NumPy parts give a NumPy vector."""
        parts = (a, b, delay, transient, trend, noise)
        if not any(isinstance(part, Array) for part in parts):
            vector = np.empty(self.size, np.result_type(*parts))
            for places, part in zip(self.places, parts, strict=True):
                vector[places] = part
            return vector
        shapes = (places.shape for places in self.places)
        a, b, delay, transient, trend, noise = map(jnp.broadcast_to, parts, shapes)
        own = jnp.concatenate([transient.reshape(self.records, -1), trend], axis=1)
        return jnp.concatenate([jnp.concatenate([a, b, delay], axis=1).ravel(), noise, own.ravel()])

    @functools.cached_property
    def places(self) -> Parts[np.ndarray]:
        """The index of every unknown."""
        return self.split(np.arange(self.size))

    @property
    def linear(self) -> np.ndarray:
        """Which unknowns the output is linear in."""
        return self.join(False, not self.is_projected, False, True, True)

    @property
    def members(self) -> Bool[np.ndarray, "blocks unknowns"]:
        """Which unknowns belong to each block."""
        return self.owner == np.arange(self.blocks)[:, None]

    @property
    def owner(self) -> np.ndarray:
        """The block of each unknown, or -1 for a trend or the noise."""
        block = np.arange(self.blocks)[:, None]
        return self.join(block, block, block, block, -1, -1)
