"""The regression at each line of a spectrum, which every estimate of a response comes down to.

The rows are neighbouring lines, experiments or segments. Inputs and outputs are both regressed on
the drive, which is the reference or else the inputs, and H = S_yr S_ur⁻¹. Signals come with unit
variance, and spectra are scaled so that their mean power is that variance.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Complex, Float, Int

# A line whose power is 60 dB below the mean of its signal is not excited.
FAINTEST = 1e-6
# With fewer degrees of freedom, the weight 1/std² would itself be mostly noise.
LEAST_FREEDOM = 4
# Noise is this many times its typical power about once in a million lines.
STANDS_OUT = 30
# Neighbouring lines share their noise until it has about this many degrees of freedom.
_POOLED_FREEDOM = 16
# What the rows cannot tell apart gets a huge variance, instead of none.
_RIDGE = 1e-9

Rows = Complex[np.ndarray, "lines rows columns"]


class Columns(NamedTuple):
    """Where each signal lies. Without a reference, the drive is u."""

    u: slice
    y: slice
    drive: slice

    @property
    def drives(self) -> int:
        return self.drive.stop - self.drive.start


class Noise(NamedTuple):
    """Sums of squares: of Y − H U, and of what the drive leaves unexplained in each column."""

    misfit: Float[np.ndarray, "lines outputs"]
    unexplained: Float[np.ndarray, "lines columns"]
    freedom: Float[np.ndarray, "lines 1"]

    @property
    def variance(self) -> Float[np.ndarray, "lines outputs"]:
        """One degree of freedom is given up, so that it is 1/variance that has no bias."""
        return self.misfit / np.maximum(self.freedom - 1, 1)


class LineFit(NamedTuple):
    """The sampled response at some lines.

    Attributes:
        spread: The variance of the response for noise of unit variance. It is infinite, and the
            response zero, for an input about which the line tells nothing.
        power: The mean square of each output in a row.
    """

    response: Complex[np.ndarray, "lines outputs inputs"]
    spread: Float[np.ndarray, "lines inputs"]
    noise: Noise
    power: Float[np.ndarray, "lines outputs"]


class Spectrum(NamedTuple):
    """What a method finds: fits at `lines` of a transform of `length` samples.

    About `overlap` neighbouring lines hold as much as one independent line would.
    """

    lines: Int[np.ndarray, " lines"]
    length: int
    overlap: float
    fit: LineFit


def fit_lines(rows: Rows, columns: Columns, nuisance: Rows | None = None) -> LineFit:
    """One factorisation for each line serves all outputs. `nuisance` holds further regressors."""
    drive = rows[..., columns.drive]
    basis, _ = _factorised(drive if nuisance is None else np.concatenate([nuisance, drive], -1))
    along = _adjoint(basis) @ rows
    # The last directions are what the drive adds to the nuisance.
    driven = along[:, -columns.drives :]
    turn, triangle = _factorised(driven[..., columns.u])
    inverse = np.linalg.inv(triangle)
    response = (inverse @ (_adjoint(turn) @ driven[..., columns.y])).swapaxes(1, 2)
    spread = energy(inverse.swapaxes(1, 2))
    level = np.maximum(energy(rows[..., columns.u]) / rows.shape[1], 1)
    known = spread * level < 1 / FAINTEST
    freedom = rows.shape[1] - energy(basis).sum(1, keepdims=True)
    return LineFit(
        response * known[:, None],
        np.where(known, spread, np.inf),
        noise_in(rows - basis @ along, response, columns, freedom),
        energy(rows[..., columns.y]) / rows.shape[1],
    )


def noise_in(
    residual: Rows,
    response: Complex[np.ndarray, "lines outputs inputs"],
    columns: Columns,
    freedom: Float[np.ndarray, "lines 1"],
) -> Noise:
    """Under feedback the noise is in u too, and only Y − H U disturbs the estimate."""
    misfit = residual[..., columns.y] - residual[..., columns.u] @ response.swapaxes(1, 2)
    return Noise(energy(misfit), energy(residual), freedom)


def pooled(values: np.ndarray, freedom: float) -> np.ndarray:
    """Sums over neighbouring lines, if a line has about `freedom` degrees of freedom."""
    reach = int(_POOLED_FREEDOM / freedom / 2)
    padded = np.pad(values, ((reach, reach), (0, 0)))
    # A running sum would lose the quiet lines in the rounding of the loud ones.
    return np.lib.stride_tricks.sliding_window_view(padded, 2 * reach + 1, axis=0).sum(-1)


def with_surplus(noise: Noise, surplus: Noise, excited: Bool[np.ndarray, " lines"]) -> Noise:
    """Add what the experiments disagree on, where there are more than the inputs need."""
    typical = max(float(np.median(surplus.freedom)), 1)

    def over_neighbours(values: np.ndarray) -> np.ndarray:
        everywhere = np.zeros((len(excited), values.shape[1]))
        everywhere[excited] = values
        return pooled(everywhere, typical)[excited]

    surplus = jax.tree.map(over_neighbours, surplus)
    both = jax.tree.map(np.add, noise, surplus)
    # Nonlinear distortion, or a hit that lands elsewhere, shows only between experiments.
    margin = 1 + 4 / np.sqrt(np.maximum(np.minimum(surplus.freedom, noise.freedom), 1))
    distorted = (surplus.freedom > 1.5) & (surplus.variance > margin * noise.variance)
    distorted &= noise.freedom > 0
    misfit = np.where(distorted, surplus.variance * (both.freedom - 1), both.misfit)
    return both._replace(misfit=misfit)


def energy(rows: Rows) -> Float[np.ndarray, "lines columns"]:
    return np.einsum("lrc->lc", rows.real**2 + rows.imag**2)


def below_nyquist(length: int) -> Int[np.ndarray, " lines"]:
    """The lines that have a phase: neither 0 Hz nor the Nyquist frequency."""
    return np.arange(1, (length + 1) // 2)


def nearest(lines: Int[np.ndarray, " lines"], wanted: np.ndarray) -> Int[np.ndarray, " wanted"]:
    """For each of `wanted`, the index of the nearest of the sorted `lines`."""
    return np.searchsorted((lines[1:] + lines[:-1]) / 2, wanted)


def require_excited(excited: Bool[np.ndarray, "..."]) -> None:
    if not excited.any():
        raise ValueError(
            "No line of the spectrum is excited, so the record tells nothing of the response. "
            "Use an input, or a reference, that varies throughout: noise or a multisine."
        )


def _factorised(design: Rows) -> tuple[Rows, Complex[np.ndarray, "lines columns columns"]]:
    """Q and R under a ridge. A column of Q is zero where the design has lost a rank."""
    lines, rows, count = design.shape
    ridge = np.broadcast_to(_RIDGE * np.eye(count), (lines, count, count))
    basis, triangle = np.linalg.qr(np.concatenate([design, ridge], axis=1))
    return basis[:, :rows], triangle


def _adjoint(matrices: Rows) -> Rows:
    return matrices.conj().swapaxes(1, 2)
