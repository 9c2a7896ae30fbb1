"""The Bode plot: the model, its confidence band, its blocks, and what the data say alone."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import ndtri

from jaxbcd._base.arrays import as_numbers
from jaxbcd._models.model import Model, TransferFunction
from jaxbcd._records.data import Data, as_records
from jaxbcd._results.result import Result
from jaxbcd._validation import single_model
from jaxbcd.plot._canvas import MEASURED, Axes, axes_for, legend, matplotlib, names_of_inputs
from jaxbcd.plot._nonparametric import Points, measured_points
from jaxbcd.plot._response import (
    Frequencies,
    block_response,
    blocks_on,
    polynomials,
    relative_errors,
)

_DECIBELS = 20 / np.log(10)


def bode(
    result_or_model: Result | Model | TransferFunction,
    data: Data | Sequence[Data] | None = None,
    *,
    omega: Any = None,
    hertz: bool = False,
    confidence: float = 0.95,
    shares: bool = True,
    input_names: Sequence[str] | None = None,
    axes: Sequence[Axes] | np.ndarray | None = None,
) -> np.ndarray:
    """Draw magnitude and phase, in a colour for each input, on two axes.

    Args:
        result_or_model: A result that converged also gets a confidence band.
        data: Records, whose non-parametric estimate is drawn as dots behind the model.
        omega: The frequencies, in radians per unit of time. By default, those the data cover.
        hertz: Label the axis in cycles per unit of time.
        confidence: The chance that the band holds the truth, at each frequency.
        shares: Draw the magnitude of each block, where an input has several.
        input_names: A name for each column of u.
        axes: The axes for magnitude and for phase.
    """
    model = single_model(result_or_model)
    records = () if data is None else as_records(data)
    if records:
        model._require_columns(records[0].u.shape)
    if not isinstance(confidence, Real) or not 0 < confidence < 1:
        raise ValueError(f"confidence is {confidence!r}. Pass a chance such as 0.95.")
    names, columns = names_of_inputs(input_names, model._width), sorted(set(model.inputs))
    grid = _frequencies(model, records) if omega is None else _as_frequencies(omega)
    estimates = [measured_points(record, model) for record in records]
    pair = gain_ax, phase_ax = axes_for(axes, 2, (7.5, 5.5), sharex=True)
    earlier = gain_ax.get_ylim() if gain_ax.has_data() else ()
    unit, levels = 2 * np.pi if hertz else 1, []
    for column in columns:
        first, alone = column == columns[0], len(columns) == 1
        with np.errstate(all="ignore"):
            parts = [block_response(block, grid) for block in blocks_on(model, column).values()]
            curves = _decibels(sum(parts)), _phase(model, column, grid)
            errors = _errors(result_or_model, column, grid)
        (line,) = gain_ax.plot(grid / unit, curves[0], label="model" if alone else names[column])
        colour = line.get_color()
        phase_ax.plot(grid / unit, curves[1], color=colour)
        # Beyond these the first-order band means only that nothing is known.
        for ax, curve, error, most in zip(pair, curves, errors, (60, 180), strict=False):
            half = np.minimum(ndtri((1 + confidence) / 2) * error, most)
            band = ax.fill_between(grid / unit, curve - half, curve + half, color=colour, lw=0)
            band.set(alpha=0.25, label=f"{100 * confidence:g} % band" if first else None)
        if shares and len(parts) > 1:
            each = _decibels(np.transpose(parts))
            lines = gain_ax.plot(grid / unit, each, "--", color=colour, linewidth=0.7, alpha=0.7)
            lines[0].set_label("blocks" if first else None)
        levels.append(curves[0])
        for found in estimates:
            at, *dots = _dots(found[column], grid, curves[1])
            style = {"color": MEASURED if alone else colour, "alpha": 0.7 if alone else 0.25}
            for ax, values in zip(pair, dots, strict=True):
                (line,) = ax.plot(at / unit, values, ".", markersize=6, mew=0, zorder=1, **style)
                line.set_label("data" if first and found is estimates[0] and len(at) else None)
            levels.append(dots[0])
    _finish(gain_ax, phase_ax, np.concatenate(levels), earlier, hertz)
    return pair


def _finish(
    gain_ax: Axes, phase_ax: Axes, levels: np.ndarray, earlier: tuple[float, ...], hertz: bool
) -> None:
    for ax in (gain_ax, phase_ax):
        ax.set_xscale("log")
        ax.margins(x=0)
    # The limits follow the model and the data, not faint blocks or a wide band.
    if len(levels := levels[np.isfinite(levels)]):
        limits = [levels.min() - 5 - 0.1 * np.ptp(levels), levels.max() + 5, *earlier]
        gain_ax.set_ylim(min(limits), max(limits))
    gain_ax.set_ylabel("magnitude (dB)")
    phase_ax.set_ylabel("phase (degrees)")
    phase_ax.set_xlabel(f"frequency ({'cycles' if hertz else 'rad'} per time unit)")
    ticks = matplotlib("ticker").MaxNLocator(6, steps=[1, 1.8, 4.5, 9, 10])
    phase_ax.yaxis.set_major_locator(ticks)
    legend(gain_ax, ncols=2, columnspacing=1)


def _errors(source: Any, column: int, omega: Frequencies) -> tuple[Frequencies, ...]:
    """The standard errors of magnitude and phase, in decibels and degrees; or none."""
    if not isinstance(source, Result) or not source.converged:
        return ()
    gain, phase = relative_errors(source.model, np.asarray(source.covariance, float), column, omega)
    return _DECIBELS * gain, np.degrees(phase)


def _decibels(response: Any) -> np.ndarray:
    return _DECIBELS * np.log(np.where(response == 0, np.nan, np.abs(response)))


def _phase(model: Model, column: int, omega: Frequencies) -> Frequencies:
    """Unwrapped with the delay taken out, since that can turn fully between two frequencies."""
    blocks = blocks_on(model, column).values()
    lag = omega * min(float(block.delay) for block in blocks)
    total = sum(block_response(block, omega) for block in blocks)
    lag += max(block.integrators for block in blocks) * np.pi / 2
    return np.degrees(np.unwrap(np.angle(total * np.exp(1j * lag))) - lag)


def _dots(points: Points, grid: Frequencies, phase: Frequencies) -> tuple[np.ndarray, ...]:
    """The frequency, magnitude and phase of each point, on the turn that is nearest the model."""
    omega, response = points
    shown = np.isfinite(response) & (omega >= grid[0]) & (omega <= grid[-1])
    omega, response = omega[shown], response[shown]
    near = np.interp(omega, grid, phase)
    return omega, _decibels(response), near + (np.angle(response, True) - near + 180) % 360 - 180


def _frequencies(model: Model, records: tuple[Data, ...]) -> Frequencies:
    """An even spread on a log axis, and more points around each lightly damped root."""
    parts = [part for block in model.blocks for part in polynomials(block)]
    roots = np.concatenate([np.roots(np.nan_to_num(part, posinf=0, neginf=0)) for part in parts])
    roots = roots[roots != 0]
    sizes = np.abs(roots) if len(roots) else np.ones(1)
    low, high = sizes.min() / 10, sizes.max() * 10
    if records:
        high = max(np.pi / float(data.dt) for data in records)
        lowest = min(2 * np.pi / (len(data) * float(data.dt)) for data in records)
        low = min(max(low, lowest), high / 30)
        low = min(low, max(sizes.min() / 3, lowest / 10))
    sharp = roots[roots.imag > 5 * np.abs(roots.real)]
    widths = np.maximum(np.abs(sharp.real), 1e-6 * sharp.imag)
    around = sharp.imag + widths * np.sinh(np.linspace(-3, 3, 30))[:, None]
    grid = np.union1d(np.geomspace(low, high, 500), around)
    return grid[(grid >= low) & (grid <= high)]


def _as_frequencies(omega: Any) -> Frequencies:
    grid = np.unique(np.asarray(as_numbers("omega", omega), float))
    if len(grid) < 2 or not np.all((grid > 0) & np.isfinite(grid)):
        raise ValueError(
            "omega must hold two or more positive, finite frequencies, "
            "as from np.geomspace(0.1, 100, 500)."
        )
    return grid
