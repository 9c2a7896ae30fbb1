"""The stabilisation chart: which poles stay put as the number of modes grows."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from jaxtyping import Int

from jaxbcd._base.arrays import on_host
from jaxbcd._models.modes import Modes
from jaxbcd._records.measurements import Measured
from jaxbcd._selection.ranking import Selection
from jaxbcd._validation import concrete_records
from jaxbcd.plot._canvas import GUIDE, MEASURED, Axes, axes_for, legend, matplotlib
from jaxbcd.plot._nonparametric import measured_points
from jaxbcd.plot._singular_values import measured_values

# By how much of a pole is found again in the model before.
_KINDS = (
    ("new", "o", "C3"),
    ("frequency", "v", "C1"),
    ("frequency, damping", "D", "C0"),
    ("frequency, shape", "^", "C4"),
    ("stable", "s", "C2"),
)


def stabilisation(
    selection: Selection | Sequence[Modes],
    data: Measured | None = None,
    *,
    frequency: float = 0.01,
    damping: float = 0.05,
    mac: float = 0.98,
    ax: Axes | None = None,
) -> Axes:
    """Draw the poles of each model that a search passed through, marked by what stays the same.

    Args:
        selection: What `select(data, "modes")` gave, whose choice is marked; or a list of `Modes`.
        data: Responses or records, whose singular values are drawn behind.
        frequency: The relative change from the model before, within which a frequency is stable.
        damping: Likewise.
        mac: The least modal assurance criterion of a stable shape.
        ax: The axes to draw on.
    """
    stages = getattr(selection, "stages", selection)
    if not (isinstance(stages, Sequence) and stages and all(isinstance(s, Modes) for s in stages)):
        raise ValueError(
            'There are no stages to draw. Pass what select(data, "modes") gives for a response or '
            "several outputs, or the modes() of several fits in a list."
        )
    for name, value in {"frequency": frequency, "damping": damping, "mac": mac}.items():
        if not isinstance(value, Real) or not 0 <= value <= 1:
            raise ValueError(
                f"{name} is {value!r}. Pass a share from 0 to 1, such as 0.05 for 5 %."
            )
    stages = on_host(list(stages))
    pairs = zip([None, *stages], stages, strict=False)
    kinds = np.concatenate([_kinds(*pair, frequency, damping, mac) for pair in pairs])
    hertz = np.concatenate([stage.hertz for stage in stages])
    counts = np.concatenate([np.full(len(stage), len(stage)) for stage in stages])
    (axes,) = axes_for(ax, 1, (10, 5.5))
    for kind, (name, marker, colour) in enumerate(_KINDS):
        style = {"color": colour, "mfc": colour if name == "stable" else "none", "markersize": 5}
        axes.plot(hertz[kinds == kind], counts[kinds == kind], marker, label=name, **style)
    if isinstance(selection, Selection):
        count = len(selection.best.model.modes())
        axes.axhline(count, color=GUIDE, linewidth=0.8, linestyle="--", zorder=1, label="chosen")
    axes.set(xlabel="frequency (Hz)", ylabel="modes in the model")
    axes.yaxis.set_major_locator(matplotlib("ticker").MaxNLocator(integer=True, steps=[1, 2, 5]))
    if data is not None:
        _draw_behind(axes, data, hertz)
    if len(hertz) and hertz.min() > 0 and hertz.max() > 100 * hertz.min():
        axes.set_xscale("log")
    legend(axes)
    return axes


def _kinds(
    before: Modes | None, modes: Modes, frequency: float, damping: float, mac: float
) -> Int[np.ndarray, " modes"]:
    """The row of `_KINDS` for each mode, from its best match among those `before`."""
    if before is None or not len(before) or not len(modes):
        return np.zeros(len(modes), int)

    def stays(now: Any, then: Any, share: float) -> np.ndarray:
        return np.abs(now[:, None] - then) <= share * np.abs(then)

    alike = True if modes.shape is None or before.shape is None else np.asarray(modes.mac(before))
    kinds = 1 + stays(modes.damping, before.damping, damping) + 2 * (alike >= mac)
    return (kinds * stays(modes.frequency, before.frequency, frequency)).max(axis=1)


def _draw_behind(ax: Axes, data: Measured, hertz: np.ndarray) -> None:
    behind = ax.twinx()
    for record in concrete_records(data):
        omega, values = measured_values(measured_points(record, None))
        # A record's band may reach far beyond its modes.
        shown = omega / (2 * np.pi) <= 1.25 * (hertz.max(initial=0) or np.inf)
        behind.plot(omega[shown] / (2 * np.pi), values[shown, :3], color=MEASURED, linewidth=0.8)
    ax.plot([], [], color=MEASURED, linewidth=0.8, label="singular values")
    behind.set_ylabel("singular values of the data (dB)")
    ax.set_zorder(behind.get_zorder() + 1)
    ax.patch.set_visible(False)
