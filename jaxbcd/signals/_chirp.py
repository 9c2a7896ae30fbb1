"""A sine whose frequency sweeps through a band."""

from dataclasses import dataclass
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbcd._base.arrays import as_count, as_numbers, is_traced, namespace
from jaxbcd._records.timing import as_period
from jaxbcd.signals._source import BuiltIn, Density, as_level

Sweep = Literal["logarithmic", "linear"]


def chirp(
    band: tuple[float, float], *, amplitude: float = 1.0, sweep: Sweep = "logarithmic"
) -> "Chirp":
    """One rising sweep over the whole record, which starts at zero. It does not use its key.

    Args:
        band: `(low, high)`, in radians per unit of time. One that passes the Nyquist frequency
            raises a ValueError, or gives a signal of NaN when `dt` is traced.
        amplitude: That of the sine.
        sweep: `"logarithmic"` spends as long on each octave, and `"linear"` on each hertz.
    """
    ends = [as_level("An entry of band", end) for end in as_numbers("band", band).reshape(-1)]
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise ValueError(f"band is {band!r}. Pass (low, high), with low below high.")
    if sweep not in ("logarithmic", "linear"):
        raise ValueError(f'sweep is {sweep!r}. Use "logarithmic" or "linear".')
    if sweep == "logarithmic" and not ends[0]:
        raise ValueError('A logarithmic sweep cannot start at 0. Raise low, or use sweep="linear".')
    return Chirp((ends[0], ends[1]), as_level("amplitude", amplitude), sweep)


@dataclass(frozen=True)
class Chirp(BuiltIn):
    """The source that `chirp` returns."""

    band: tuple[float, float]
    amplitude: float
    sweep: Sweep

    _needs_exact_length = True

    def __call__(self, key: PRNGKeyArray, samples: int, dt: Any = None) -> Float[Array, " samples"]:
        count, (low, high) = as_count("samples", samples, 1), self.band
        step, share = dt if is_traced(dt) else self._checked(dt), np.arange(count) / count
        if self.sweep == "linear":
            swept = low * share + (high - low) * share**2 / 2
        else:
            swept = low * np.expm1(share * np.log(high / low)) / np.log(high / low)
        xp = namespace(step)
        wave = self.amplitude * xp.sin(step * (count * swept))
        return jnp.asarray(xp.where(high * step <= np.pi, wave, np.nan), float)

    def _spectrum(self, dt: float | None) -> Density:
        """A slow sweep has as much power at a frequency as it spends time there."""
        (low, high), variance = np.array(self.band) * self._checked(dt), self.amplitude**2 / 2

        def at(frequency: np.ndarray) -> np.ndarray:
            inside = np.clip(frequency, low, high)
            width = high - low if self.sweep == "linear" else inside * np.log(high / low)
            return (frequency == inside) * np.pi * variance / width

        octaves = high / 2.0 ** np.arange(np.log2(high / low) if low else 1)
        return Density(variance, at, edges=np.r_[low, octaves])

    def _checked(self, dt: Any) -> float:
        """A concrete sampling period that is short enough."""
        if dt is None:
            raise ValueError("A chirp needs the sampling period. Pass dt.")
        if self.band[1] * (step := float(as_period(dt))) > np.pi:
            raise ValueError(
                f"The chirp reaches {self.band[1]:.6g} radians per unit of time, beyond the "
                f"Nyquist frequency {np.pi / step:.6g}. Lower it, or sample faster."
            )
        return step
