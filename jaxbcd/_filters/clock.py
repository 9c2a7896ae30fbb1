"""When a signal is sampled, and what it does in between."""

from dataclasses import dataclass, field, replace
from typing import Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Hold = Literal["zoh", "foh", "periodic"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Clock:
    """A period `dt`, and the time since the first sample `t` if the samples are uneven."""

    dt: Float[Array, ""]
    t: Float[Array, " samples"] | None
    hold: Hold = field(metadata={"static": True})

    def times(self, samples: int) -> Float[Array, " samples"]:
        return self.dt * jnp.arange(samples, dtype=self.dt.dtype) if self.t is None else self.t

    def in_units_of(self, unit: Float[Array, ""]) -> "Clock":
        return replace(self, dt=self.dt / unit, t=None if self.t is None else self.t / unit)

    @property
    def terms(self) -> int:
        """How many numbers describe a signal over one interval."""
        return 2 if self.hold == "foh" else 1

    def held(self, signals: Float[Array, "rows samples"]) -> Float[Array, "rows samples terms"]:
        """Each interval's value at its start, and its slope too under a first-order hold."""
        if self.terms == 1:
            return signals[..., None]
        slopes = jnp.diff(signals) / (self.dt if self.t is None else jnp.diff(self.t))
        return jnp.stack([signals, jnp.pad(slopes, ((0, 0), (0, 1)))], axis=-1)
