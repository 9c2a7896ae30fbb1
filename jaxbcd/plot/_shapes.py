"""Mode shapes, against the sensors' numbers or their places."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Complex, Float
from scipy.special import ndtri

from jaxbcd._base.arrays import as_chance, as_numbers, on_host, require_finite
from jaxbcd._models.modes import Modes
from jaxbcd._results.result import Result
from jaxbcd._validation import Source
from jaxbcd.plot._canvas import (
    GUIDE,
    Axes,
    chosen,
    figure_legend,
    grid_for,
    in_last_row,
    legend,
    name_ticks,
    note_omissions,
)
from jaxbcd.plot._mac import shaped_modes
from jaxbcd.plot._text import Labels, names_of, tick_names, with_fonts

_MOST_MODES = 30

Shape = Complex[np.ndarray, " outputs"]
Errors = Float[np.ndarray, " outputs"]


def shapes(
    result_or_model: Source | Modes,
    coordinates: Any = None,
    *,
    modes: int | Sequence[int] | None = None,
    confidence: float = 0.95,
    output_names: Sequence[str] | None = None,
    axes: Sequence[Axes] | np.ndarray | None = None,
) -> np.ndarray:
    """Draw each mode's shape on axes of its own, turned to be most nearly real, with a peak of 1.

    Args:
        result_or_model: A result also gets its errors. `Modes` will do too.
        coordinates: The place of each output: (outputs,) along a line, or (outputs, 2) on a plane,
            where a colour shows the real part and a cross marks one that may be zero.
        modes: The numbers of the modes to draw. By default all, up to 30.
        confidence: The chance that an error bar holds the truth.
        output_names: A name for each output, which labels it if there are no coordinates.
        axes: One for each mode.
    """
    found, confidence = modes_of(result_or_model), as_chance("confidence", confidence, 0.95)
    assert found.shape is not None
    picked, count = chosen("modes", modes, len(found), _MOST_MODES), found.shape.shape[1]
    places, names = _as_places(coordinates, count), names_of("output", output_names, count)
    cells = grid_for(axes, len(picked), (3.6, 2.2 if places.ndim == 1 else 2.6))
    for ax, mode in zip(cells, picked, strict=True):
        _draw(ax, found, mode, places, confidence)
        title = f"mode {mode}: {found.hertz[mode]:.5g} Hz, ζ = {100 * found.damping[mode]:.3g} %"
        ax.set_title(title, loc="left", fontsize="medium")
        if coordinates is None:
            name_ticks(ax, tick_names("output", names))
    if places.ndim == 2:
        colours = cells[0].collections[0]
        cells[0].figure.colorbar(colours, ax=list(cells), label="real part", aspect=40)
    else:
        for ax in in_last_row(cells):
            ax.set_xlabel("output" if coordinates is None else "position")
    if axes is None:
        figure_legend(cells, "lower right")
        note_omissions(cells[0], "modes", modes, len(picked), len(found))
    else:
        legend(cells[0])
    return with_fonts(cells)


def modes_of(source: Source | Modes) -> Modes:
    """With their errors, if they are those of a fit that converged."""
    found = shaped_modes(source)
    return on_host(source.modes()) if isinstance(source, Result) and source.converged else found


def draw_small_shapes(cells: np.ndarray, found: Modes, labels: Labels) -> None:
    """For a report: the first modes in rows of small axes.

    With one output, as from a roving hammer, the shapes lie along the inputs.
    """
    kind, names = "output", labels.outputs
    if len(names) == 1:
        kind, names = "input", labels.inputs
        found = replace(found, shape=found.participation, shape_std=found.participation_std)
    last_row = in_last_row(cells)
    for mode, ax in enumerate(cells):
        _draw(ax, found, mode, np.arange(len(names)), 0.95)
        ax.set_title(f"mode {mode}: {found.hertz[mode]:.4g}", loc="left", fontsize="small", pad=3)
        ax.set(yticks=[], xticks=[])
        if ax in last_row:
            name_ticks(ax, tick_names(kind, names))
            ax.set_xlabel(kind, fontsize="small")


def _draw(ax: Axes, found: Modes, mode: int, places: np.ndarray, confidence: float) -> None:
    shape = np.asarray(found.shape)[mode]
    std = np.zeros(len(shape)) if found.shape_std is None else np.asarray(found.shape_std)[mode]
    factor = _normaliser(shape)
    # The real and the imaginary part each have half the variance.
    halves = abs(factor) * ndtri((1 + confidence) / 2) * std / 2**0.5
    if places.ndim == 1:
        _along_line(ax, places, factor * shape, halves, f"{100 * confidence:g} % error bar")
    else:
        _on_plane(ax, places, factor * shape, halves)


def _normaliser(shape: Shape) -> complex:
    turn = np.exp(-0.5j * np.angle(np.sum(shape**2)))
    real = (turn * shape).real
    return turn / (real[np.argmax(np.abs(real))] or 1)


def _along_line(ax: Axes, places: np.ndarray, shape: Shape, halves: Errors, bars: str) -> None:
    order = np.argsort(places, kind="stable")
    at, shape, halves = places[order], shape[order], np.minimum(halves[order], 2)
    ax.plot(at, shape.real, ".-", color="C0", linewidth=1.2, zorder=3, label="real part")
    ax.plot(at, shape.imag, ".--", color="C1", linewidth=0.7, markersize=3, label="imaginary part")
    if halves.any():
        ax.errorbar(
            at, shape.real, halves, fmt="none", color="C0", linewidth=1, capsize=2, label=bars
        )
    ax.axhline(0, color=GUIDE, linewidth=0.6)
    ax.set_ylim(-1.3, 1.3)


def _on_plane(ax: Axes, places: np.ndarray, shape: Shape, halves: Errors) -> None:
    size = np.clip(4000 / len(places), 12, 160)
    ax.scatter(
        places[:, 0],
        places[:, 1],
        size,
        shape.real,
        cmap="RdBu_r",
        vmin=-1,
        vmax=1,
        edgecolors=GUIDE,
        lw=0.5,
    )
    unsure = places[np.abs(shape.real) < halves]
    ax.plot(*unsure.T, "kx", markersize=size**0.5 / 2, label="zero within its error")
    ax.grid(False)
    ax.margins(0.12)
    ax.set_aspect("equal", adjustable="datalim")


def _as_places(coordinates: Any, outputs: int) -> Float[np.ndarray, "outputs *plane"]:
    if coordinates is None:
        return np.arange(outputs)
    places = np.asarray(as_numbers("coordinates", coordinates), float)
    if places.shape not in ((outputs,), (outputs, 1), (outputs, 2)):
        raise ValueError(
            f"coordinates has shape {places.shape}. Pass ({outputs},) or ({outputs}, 2): a place "
            "for each output, on a line or a plane."
        )
    require_finite("coordinates", places, "Give each output a place.")
    return places if places.size > outputs else places.ravel()
