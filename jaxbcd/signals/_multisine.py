"""Sums of sinusoids with random phases."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbcd._base.arrays import as_count, as_numbers, is_traced
from jaxbcd._records.timing import as_period
from jaxbcd.signals._source import BuiltIn, Density, Lines, as_level

# A line on the edge of a band stays inside it, however dt was rounded.
_SLACK = 1e-6


def multisine(
    omega: Any = None,
    *,
    band: tuple[float, float] | None = None,
    period: int | None = None,
    std: float = 1.0,
) -> "Multisine":
    """Sinusoids of equal amplitude and random phase, each with whole cycles in the period.

    Frequencies are in radians per unit of time. Those that cannot be met raise a ValueError,
    or give a signal of NaN when `dt` is traced.

    Args:
        omega: The frequencies. Each moves to the nearest multiple of 2π / (period·dt).
        band: `(low, high)`, in place of `omega`: every such multiple in that range.
        period: The period in samples. By default it is the whole record.
        std: The root mean square of the sum.
    """
    if (omega is None) == (band is None):
        raise ValueError("Give a multisine either its frequencies omega or band=(low, high).")
    name, given = ("omega", omega) if band is None else ("band", band)
    values = tuple(as_level(f"An entry of {name}", v) for v in as_numbers(name, given).reshape(-1))
    if band is not None and (len(values) != 2 or values[0] >= values[1]):
        raise ValueError(f"band is {band!r}. Pass (low, high), with low below high.")
    if band is None and (not values or 0 in values or len(set(values)) < len(values)):
        raise ValueError(f"omega is {omega!r}. Pass one or more distinct frequencies above zero.")
    return Multisine(
        tuple(sorted(values)) if band is None else None,
        None if band is None else (values[0], values[1]),
        None if period is None else as_count("period", period, 3),
        as_level("std", std),
    )


@dataclass(frozen=True)
class Multisine(BuiltIn):
    """The source that `multisine` returns."""

    omega: tuple[float, ...] | None
    band: tuple[float, float] | None
    period: int | None
    std: float

    _needs_exact_length = True

    def __call__(self, key: PRNGKeyArray, samples: int, dt: Any = None) -> Float[Array, " samples"]:
        count = as_count("samples", samples, 1)
        period = self.period or count
        if count % period:
            raise ValueError(
                f"{count} samples are not whole periods of the multisine. "
                f"Pass a multiple of {period}, or leave its period out."
            )
        share = jnp.asarray(self._shares(period, dt), float)
        phase = jax.random.uniform(key, share.shape, maxval=2 * np.pi)
        one = jnp.fft.irfft(jnp.sqrt(share / 2) * jnp.exp(1j * phase), period)
        return jnp.tile(self.std * period * one, count // period)

    def _spectrum(self, dt: float | None) -> Lines | Density:
        if self.period:
            share = np.asarray(self._shares(self.period, dt))
            line = np.flatnonzero(share)
            return Lines(2 * np.pi * line / self.period, self.std**2 * share[line])
        frequency = np.array(self.omega or self.band) * self._checked(dt)
        if self.omega:
            return Lines(frequency, np.full(len(frequency), self.std**2 / len(frequency)))
        low, high = frequency
        level = self.std**2 * np.pi / (high - low)
        return Density(self.std**2, lambda at: level * ((low < at) & (at < high)), edges=frequency)

    def _checked(self, dt: Any) -> float:
        """A concrete sampling period that is short enough."""
        if dt is None:
            raise ValueError("A multisine needs the sampling period. Pass dt.")
        step, highest = float(as_period(dt)), max(self.omega or self.band or ())
        if highest * step > np.pi * (1 + _SLACK) or (self.omega and highest * step >= np.pi):
            raise ValueError(
                f"The multisine reaches {highest:.6g} radians per unit of time, which is not below "
                f"the Nyquist frequency {np.pi / step:.6g}. Lower it, or sample faster."
            )
        return step

    def _shares(self, period: int, dt: Any) -> Float[np.ndarray | Array, " period//2+1"]:
        """The share of the power at each line of the period's Fourier transform."""
        xp: Any = jnp if is_traced(dt) else np
        step = dt if is_traced(dt) else self._checked(dt)
        cycles = xp.asarray(self.omega or self.band) * (step * period / (2 * np.pi))
        line = np.arange(period // 2 + 1)
        allowed = (line > 0) & (2 * line < period)
        if self.omega:
            nearest = xp.round(cycles)
            used = allowed & (nearest[xp.searchsorted(nearest[:-1], line)] == line)
            met = used.sum() == len(self.omega)
        else:
            used = allowed & (cycles[0] * (1 - _SLACK) <= line) & (line <= cycles[1] * (1 + _SLACK))
            met = used.any() & (2 * cycles[1] <= period * (1 + _SLACK))
        if not is_traced(dt) and not met:
            raise ValueError(
                f"A period of {period} samples has lines {2 * np.pi / (period * step):.6g} radians "
                f"per unit of time apart, which is too coarse for {self!r}. Use a longer period."
            )
        return xp.where(met, used / used.sum(), np.nan)
