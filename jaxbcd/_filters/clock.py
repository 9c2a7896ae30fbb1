"""When a signal is sampled, and what it does in between."""

from dataclasses import dataclass, field, replace
from typing import Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxbcd._base.arrays import namespace

Hold = Literal["zoh", "foh", "periodic"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Clock:
    """The times of a record's samples. Its methods also serve a stack of clocks.

    Attributes:
        dt: The period.
        t: The time since the first sample, if the samples are uneven.
        padding: How many zeros stand before the first sample, at negative times.
        chirp: What the DFT of a padded period needs; see `periodic.spectrum`.
        omega: The frequencies, for a periodic record that is given as the lines of its spectrum.
            Its samples are then the real and the imaginary part of each line in turn.
        is_bounded: Unstable modes run backwards; see `bounded.py`.
    """

    dt: Float[Array, ""]
    t: Float[Array, " samples"] | None
    hold: Hold = field(metadata={"static": True})
    padding: Int[Array, ""] | None = None
    chirp: Complex[Array, " samples"] | None = None
    omega: Float[Array, " lines"] | None = None
    is_bounded: bool = field(default=False, metadata={"static": True})

    @property
    def needs_vector_code(self) -> bool:
        """On uneven time the work is elementwise, and not matrix products."""
        return self.t is not None

    @property
    def first(self) -> Int[Array, ""] | int:
        """The index of the first sample."""
        return 0 if self.padding is None else self.padding

    def times(self, samples: int) -> Float[Array, " samples"]:
        if self.t is not None:
            return self.t
        return self.dt[..., None] * self._indices(samples).astype(self.dt.dtype)

    def present(self, samples: int) -> Bool[Array, " samples"]:
        """Which places hold samples, and not padding."""
        return self._indices(samples) >= 0

    def in_units_of(self, unit: Float[Array, ""]) -> "Clock":
        t = None if self.t is None else self.t / unit
        omega = None if self.omega is None else self.omega * unit
        return replace(self, dt=self.dt / unit, t=t, omega=omega)

    @property
    def terms(self) -> int:
        """How many numbers describe a signal over one interval."""
        return 2 if self.hold == "foh" else 1

    def held(self, signals: Float[Array, "rows samples"]) -> Float[Array, "rows samples terms"]:
        """Each interval's value at its start, and its slope too under a first-order hold."""
        if self.terms == 1:
            return signals[..., None]
        slopes = jnp.diff(signals) / (self.dt if self.t is None else jnp.diff(self.t))
        if self.padding is not None:
            # The input jumps to its first value, and does not rise to it from the padding.
            slopes *= self.present(slopes.shape[-1])
        return jnp.stack([signals, jnp.pad(slopes, ((0, 0), (0, 1)))], axis=-1)

    def _indices(self, samples: int) -> Int[Array, " samples"]:
        xp = namespace(self.dt, self.padding)
        return xp.arange(samples) - xp.asarray(self.first)[..., None]
