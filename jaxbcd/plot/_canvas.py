"""Figures, axes and legends."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxbcd._base.extras import extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
else:
    Axes = Figure = Any

MEASURED = "0.62"
GUIDE = "0.35"


def matplotlib(module: str) -> Any:
    return extra(f"matplotlib.{module}", "Drawing")


def new_figure(size: tuple[float, float]) -> Figure:
    return matplotlib("pyplot").figure(figsize=size, layout="constrained")


def axes_for(
    given: Any,
    count: int,
    size: tuple[float, float],
    columns: int = 1,
    sharex: bool = False,
) -> np.ndarray:
    """`count` axes in a flat array: those given, or new ones in a figure of `size` inches."""
    if given is None:
        figure, axes = new_figure(size), list[Axes]()
        for place in range(1, count + 1):
            shared = axes[0] if sharex and axes else None
            axes.append(figure.add_subplot(-(-count // columns), columns, place, sharex=shared))
        given = axes
    flat = np.ravel(np.array(given, object))
    if len(flat) != count or not all(isinstance(ax, matplotlib("axes").Axes) for ax in flat):
        raise ValueError(
            f"This picture needs {count} matplotlib axes. "
            f"Pass that many, as from plt.subplots({count}), or none."
        )
    for ax in flat:
        ax.grid(alpha=0.25)
    return flat


def legend(ax: Axes, **style: Any) -> None:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(**{"fontsize": "small", "framealpha": 0.85, **style})


def legend_above(ax: Axes, columns: int, **style: Any) -> None:
    tight = {"borderaxespad": 0, "handletextpad": 0.3, "columnspacing": 1, "frameon": False}
    legend(ax, loc="lower right", bbox_to_anchor=(1, 1), ncols=columns, **tight, **style)


def grid_for(given: Any, count: int, cell: tuple[float, float], sharex: bool = False) -> np.ndarray:
    """As `axes_for`, with new axes in a grid of about the shape of a screen."""
    columns = min(count, max(round((1.4 * count * cell[1] / cell[0]) ** 0.5), 1))
    size = columns * cell[0], -(-count // columns) * cell[1] + 0.4
    axes = axes_for(given, count, size, columns, sharex)
    for ax in axes[:-columns] if given is None and sharex else ():
        ax.tick_params(which="both", labelbottom=False)
    return axes


def in_last_row(axes: np.ndarray) -> list[Axes]:
    """Those of a grid that have none below them."""
    places = [ax.get_subplotspec() for ax in axes]
    lowest = {
        place.colspan.start if place else id(ax): ax for place, ax in zip(places, axes, strict=True)
    }
    return list(lowest.values())


def log_frequency(ax: Axes) -> None:
    ax.set_xscale("log")
    ax.margins(x=0)

    def minor(value: float, _: float) -> str:
        """Labelled only on a narrow band, and so few that they do not run into each other."""
        low, high = ax.get_xlim()
        digit = f"{value:.0e}"[0]
        return f"{value:g}" if high < 3 * low or (high < 50 * low and digit in "25") else ""

    ax.xaxis.set_minor_formatter(minor)
    ax.xaxis.set_major_formatter("{x:g}")


def chosen(name: str, given: Any, count: int, most: int | None = None) -> list[int]:
    """The numbers that the user picked; by default all, or `most` that are evenly spread."""
    if given is None:
        return np.linspace(0, count - 1, min(count, most or count)).round().astype(int).tolist()
    picked = np.ravel(range(count)[given] if isinstance(given, slice) else given)
    if (
        not picked.size
        or picked.dtype.kind not in "iu"
        or picked.min() < 0
        or picked.max() >= count
    ):
        raise ValueError(f"{name} is {given!r}. Pass numbers from 0 to {count - 1}.")
    return picked.tolist()


def note_omissions(ax: Axes, name: str, given: Any, shown: int, count: int) -> None:
    if given is None and shown < count:
        ax.figure.suptitle(f"{shown} of {count} {name}: choose others with {name}=")
