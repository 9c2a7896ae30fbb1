"""Mode shapes, against the sensors' numbers or their places."""

from collections.abc import Sequence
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
    grid_for,
    in_last_row,
    matplotlib,
    note_omissions,
)
from jaxbcd.plot._mac import shaped_modes

_MOST_MODES = 30

Shape = Complex[np.ndarray, " outputs"]
Errors = Float[np.ndarray, " outputs"]


def shapes(
    result_or_model: Source | Modes,
    coordinates: Any = None,
    *,
    modes: int | Sequence[int] | None = None,
    confidence: float = 0.95,
    axes: Sequence[Axes] | np.ndarray | None = None,
) -> np.ndarray:
    """Draw each mode's shape on axes of its own, turned to be most nearly real, with a peak of 1.

    Args:
        result_or_model: A result also gets its errors. `Modes` will do too.
        coordinates: The place of each output: (outputs,) along a line, or (outputs, 2) on a plane,
            where a colour shows the real part and a cross marks one that may be zero.
        modes: The numbers of the modes to draw. By default all, up to 30.
        confidence: The chance that an error bar holds the truth.
        axes: One for each mode.
    """
    found = shaped_modes(result_or_model)
    if isinstance(result_or_model, Result) and result_or_model.converged:
        found = on_host(result_or_model.modes())
    confidence = as_chance("confidence", confidence, 0.95)
    all_shapes, picked = np.asarray(found.shape), chosen("modes", modes, len(found), _MOST_MODES)
    places = _as_places(coordinates, all_shapes.shape[1])
    std = np.zeros(all_shapes.shape) if found.shape_std is None else np.asarray(found.shape_std)
    # The real and the imaginary part each have half the variance.
    halves = ndtri((1 + confidence) / 2) * std / 2**0.5
    cells = grid_for(axes, len(picked), (3.4, 2.2 if places.ndim == 1 else 2.6))
    for ax, mode in zip(cells, picked, strict=True):
        factor = _normaliser(all_shapes[mode])
        draw = _along_line if places.ndim == 1 else _on_plane
        draw(ax, places, factor * all_shapes[mode], abs(factor) * halves[mode])
        title = f"{mode}: {found.hertz[mode]:.5g} Hz, {100 * found.damping[mode]:.3g} %"
        ax.set_title(title, loc="left", fontsize="medium")
    figure = cells[0].figure
    if places.ndim == 2:
        figure.colorbar(cells[0].collections[0], ax=list(cells), label="real part", aspect=40)
    else:
        for ax in in_last_row(cells):
            ax.set_xlabel("output" if coordinates is None else "position")
    if axes is None:
        figure.legend(*cells[0].get_legend_handles_labels(), loc="outside lower right", ncols=2)
        note_omissions(cells[0], "modes", modes, len(picked), len(found))
    return cells


def _normaliser(shape: Shape) -> complex:
    turn = np.exp(-0.5j * np.angle(np.sum(shape**2)))
    real = (turn * shape).real
    return turn / (real[np.argmax(np.abs(real))] or 1)


def _along_line(ax: Axes, places: np.ndarray, shape: Shape, halves: Errors) -> None:
    order = np.argsort(places, kind="stable")
    at, shape, halves = places[order], shape[order], np.minimum(halves[order], 2)
    ax.plot(at, shape.real, ".-", color="C0", linewidth=1.2, zorder=3, label="real part")
    ax.plot(at, shape.imag, ".--", color="C1", linewidth=0.7, markersize=3, label="imaginary part")
    if halves.any():
        ax.errorbar(at, shape.real, halves, fmt="none", color="C0", linewidth=1, capsize=2)
    ax.axhline(0, color=GUIDE, linewidth=0.6)
    ax.set_ylim(-1.3, 1.3)
    if places.dtype.kind == "i":
        ax.xaxis.set_major_locator(matplotlib("ticker").MaxNLocator(6, integer=True))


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
