"""The singular values of a response against frequency: the complex mode indicator function."""

from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from jaxbcd._models.model import Model
from jaxbcd._models.response import Frequencies
from jaxbcd._records.measurements import Measured
from jaxbcd._validation import Source
from jaxbcd.plot._canvas import MEASURED, Axes, axes_for, legend, log_frequency
from jaxbcd.plot._nonparametric import Points, measured_points
from jaxbcd.plot._response import decibels, frequencies, model_and_records, response_of
from jaxbcd.plot._text import Labels

_MOST_VALUES = 6

Values = Float[np.ndarray, "lines values"]


def singular_values(
    result_or_model: Source | Measured | None,
    data: Measured | None = None,
    *,
    omega: Any = None,
    hertz: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw up to six singular values of the model as lines, and those of the data as dots.

    Each mode is a peak of the first, and modes that share a frequency raise the next ones too.
    They depend on the units of the sensors. The arguments are those of `bode`.
    """
    model, records = model_and_records(result_or_model, data)
    (axes,) = axes_for(ax, 1, (8, 4.2))
    labels = Labels.of((1, 1), hertz=hertz)
    points = [measured_points(record, model) for record in records]
    draw_singular_values(axes, model, points, frequencies(model, records, omega), labels)
    return axes


def draw_singular_values(
    ax: Axes, model: Model | None, points: list[Points], grid: Frequencies, labels: Labels
) -> None:
    for number, (omega, values) in enumerate(map(measured_values, points)):
        shown = (omega >= grid[0]) & (omega <= grid[-1])
        at = labels.scaled(omega[shown])
        lines = ax.plot(at, values[shown], ".", color=MEASURED, markersize=4, mew=0)
        lines[0].set_label("data" if len(at) and not number else None)
    if model is not None:
        for number, curve in enumerate(_in_decibels(response_of(model, grid)).T):
            name = f"model, σ{number + 1}" if min(model._shape) > 1 else "model"
            ax.plot(labels.scaled(grid), curve, linewidth=1.2, label=name)
    ax.set(xlabel=labels.frequency, ylabel="singular values (dB)")
    log_frequency(ax)
    legend(ax)


def measured_values(points: Points) -> tuple[Frequencies, Values]:
    """The lines at which the whole matrix is known, and its singular values there."""
    kept = np.isfinite(points.response).all(axis=(1, 2)) & points.is_certain.any(axis=(1, 2))
    return points.omega[kept].mean(axis=1), _in_decibels(points.response[kept])


def _in_decibels(response: Complex[np.ndarray, "lines outputs inputs"]) -> Values:
    values = np.linalg.svd(np.where(np.isfinite(response), response, 0), compute_uv=False)
    # What is zero but for rounding would stretch the axis by hundreds of decibels.
    return decibels(values * (values > 1e-7 * values[:, :1]))[:, :_MOST_VALUES]
