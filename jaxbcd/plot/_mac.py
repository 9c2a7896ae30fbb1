"""The modal assurance criterion."""

from typing import Any

import numpy as np

from jaxbcd._base.arrays import is_traced, on_host
from jaxbcd._models.modes import Modes
from jaxbcd._validation import Source, single_model
from jaxbcd.plot._canvas import Axes, axes_for

_MOST_NUMBERED = 16
_MOST_TICKS = 30
_LEAST_NUMBERED = 0.1


def mac(first: Source | Modes, second: Source | Modes | None = None, *, ax: Any = None) -> Axes:
    """Draw the modal assurance criterion of some modes with themselves, or with a second set.

    Each is a result, a model or `Modes`. The rows are the modes of `first`.
    """
    ours = shaped_modes(first)
    theirs = ours if second is None else shaped_modes(second)
    with np.errstate(invalid="ignore"):
        values = np.asarray(ours.mac(theirs))
    (axes,) = axes_for(ax, 1, (7, 6))
    axes.grid(False)
    image = axes.imshow(values, vmin=0, vmax=1, cmap="Blues", aspect="auto")
    axes.figure.colorbar(image, ax=axes, label="MAC")
    inches = axes.bbox.width / axes.figure.dpi
    if max(values.shape) <= min(_MOST_NUMBERED, 3.5 * inches):
        for row, column in np.argwhere(values >= _LEAST_NUMBERED):
            style = {"color": "w" if values[row, column] > 0.6 else "k", "fontsize": "x-small"}
            axes.text(column, row, f"{values[row, column]:.2f}", ha="center", va="center", **style)
    for axis, modes, which in ((axes.yaxis, ours, "first"), (axes.xaxis, theirs, "second")):
        ticks = np.arange(
            0, len(modes), -(-len(modes) // min(_MOST_TICKS, max(int(5 * inches), 1)))
        )
        axis.set_ticks(ticks, [f"{hertz:.4g}" for hertz in np.asarray(modes.hertz)[ticks]])
        whose = "mode" if second is None else f"mode of the {which}"
        axis.set_label_text(f"{whose} (Hz)")
    axes.tick_params(labelsize="small")
    axes.tick_params(axis="x", rotation=90)
    return axes


def shaped_modes(source: Source | Modes) -> Modes:
    """One set of modes that has shapes, on the host."""
    modes = source if isinstance(source, Modes) else single_model(source).modes()
    if is_traced(modes) or modes.frequency.ndim != 1:
        raise ValueError("The modes are traced, or a batch. Draw one set, outside jit and vmap.")
    if modes.shape is None or not len(modes):
        raise ValueError(
            "The model has no mode shapes. Fit with Modal, or with poles and several outputs."
        )
    return on_host(modes)
