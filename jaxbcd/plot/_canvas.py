"""Figures, axes and legends."""

import unicodedata
from collections.abc import Iterable, Sequence
from functools import cache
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
# The mean width of a character and the height of a legend's row, over the size of the font.
_CHARACTER, _ROW = 0.6, 1.35
_MOST_ROWS = 6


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


def legend(ax: Axes, title: str | None = None, entries: dict[str, Any] | None = None) -> None:
    """Between the axes and their title, where it covers no data, in as few rows as fit."""
    handles, names = (
        (list(entries.values()), list(entries)) if entries else ax.get_legend_handles_labels()
    )
    if not names:
        return
    points = _points("small")
    columns = _columns(names, 72 * inches_of(ax) / points)
    while len(columns[0]) > _MOST_ROWS:
        # Of very many inputs, those in the middle are left out. The bands come first or last.
        middle = slice(len(names) // 2 - 1, len(names) // 2 + 1)
        handles[middle], names[middle] = [matplotlib("patches").Patch(visible=False)], ["…"]
        columns = _columns(names, 72 * inches_of(ax) / points)
    spacing: dict[str, Any] = {
        "borderaxespad": 0,
        "borderpad": 0.15,
        "labelspacing": 0.25,
        "columnspacing": 0.8,
    }
    spacing |= {"handlelength": 1.3, "handletextpad": 0.4}
    ax.legend(
        handles,
        names,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=len(columns),
        title=title,
        fontsize="small",
        title_fontsize="small",
        frameon=False,
        **spacing,
    )
    if ax.get_yscale() == "linear":
        # A common offset or power of ten would be written where the legend is.
        if 1e-4 < np.abs(ax.get_ylim()).max() < 1e5:
            ax.yaxis.set_major_formatter(matplotlib("ticker").ScalarFormatter(useOffset=False))
        else:
            ax.yaxis.set_major_formatter("{x:.7g}")
    # matplotlib lifts a title above an inset, though not above a legend. So an empty inset of the
    # legend's height makes room, also for a title that the user sets later.
    transforms = matplotlib("transforms")
    from_top = ax.figure.dpi_scale_trans + transforms.ScaledTranslation(0, 1, ax.transAxes)
    height = (len(columns[0]) + bool(title)) * _ROW * points / 72
    strip = transforms.blended_transform_factory(ax.transAxes, from_top)
    ax.inset_axes((0, 0, 1, height), transform=strip, navigate=False).set_axis_off()


def _columns(names: list[str], room: float) -> list[np.ndarray]:
    """The widths of a legend's entries, by column, in sizes of the font. A handle takes 2.5."""
    widths = [_CHARACTER * width_of(name) + 2.5 for name in names]
    for rows in range(1, len(names) + 1):
        columns = np.array_split(widths, -(-len(names) // rows))
        if sum(map(max, columns)) <= room:
            break
    return columns


def figure_legend(axes: Iterable[Axes], place: str, title: str | None = None) -> None:
    """One legend for a whole figure."""
    entries = _entries(axes := list(axes))
    figure: Any = axes[0].figure
    columns = max(int(figure.bbox.width / figure.dpi / 1.5), 1)
    style = {"fontsize": "small", "frameon": False, "title": title, "ncols": columns}
    figure.legend(entries.values(), entries, loc=f"outside {place}", **style)


def heading(figure: Figure, place: Any, title: str, axes: Iterable[Axes]) -> None:
    """One title and legend for a row of axes, in a flat `place` above them, and none on each."""
    strip, axes = figure.add_subplot(place), list(axes)
    strip.set_axis_off()
    strip.set_title(title, loc="left", fontsize="medium")
    for ax in axes:
        if own := ax.get_legend():
            own.remove()
            for spacer in list(ax.child_axes):
                spacer.remove()
    legend(strip, entries=_entries(axes))


def _entries(axes: Iterable[Axes]) -> dict[str, Any]:
    """What legends list of these axes, each name once."""
    pairs = (zip(*ax.get_legend_handles_labels(), strict=True) for ax in axes)
    return {name: handle for pair in pairs for handle, name in pair}


def inches_of(ax: Axes) -> float:
    return ax.bbox.width / ax.figure.dpi


def _points(size: str) -> float:
    return matplotlib("font_manager").FontProperties(size=size).get_size_in_points()


def width_of(text: str) -> int:
    """In characters, of which East Asian ones count twice."""
    return sum(1 + (unicodedata.east_asian_width(letter) in "WF") for letter in text)


def axes_below(ax: Axes, label: str) -> Axes:
    """A strip that takes the lowest quarter of `ax`, and its x axis. A second call reuses it."""
    for other in ax.get_shared_x_axes().get_siblings(ax):
        if other.get_label() == f"{label} of {id(ax)}":
            return other
    shared: dict[str, Any] = {"sharex": ax, "label": f"{label} of {id(ax)}"}
    if (place := ax.get_subplotspec()) is not None:
        # A constrained layout makes its own gap, and would take this for a share of the figure.
        gap = 0 if ax.figure.get_constrained_layout() else 0.08
        rows = place.subgridspec(2, 1, height_ratios=[3, 1], hspace=gap)
        ax.set_subplotspec(rows[0])
        strip = ax.figure.add_subplot(rows[1], **shared)
    else:
        left, bottom, width, height = ax.get_position().bounds
        ax.set_position((left, bottom + 0.28 * height, width, 0.72 * height))
        strip = ax.figure.add_axes((left, bottom, width, 0.24 * height), **shared)
    ax.tick_params(which="both", labelbottom=False)
    strip.grid(alpha=0.25)
    strip.locator_params("y", nbins=2)
    return strip


def space_ticks(ax: Axes) -> None:
    """Fewer ticks along x where their labels are long. matplotlib allows for four digits."""
    digits = max(len(f"{tick:g}") for tick in ax.get_xticks())
    room = 72 * inches_of(ax) / _points("medium") / (_CHARACTER * min(digits + 1, 8) + 1)
    ax.locator_params("x", nbins=int(np.clip(room, 2, 9)))


def name_ticks(ax: Axes, names: Sequence[str]) -> None:
    """Along x, at 0, 1, 2 and so on: as many names as fit, on end if they are long."""
    points = _points("small")
    room, widest = 72 * inches_of(ax) / points, _CHARACTER * max(map(width_of, names)) + 1
    is_upright = widest * len(names) > room and widest > 3
    least = len(names) * (1.5 if is_upright else widest) / room
    step = next((step for step in (1, 2, 5, 10, 20, 50, 100) if step >= least), len(names))
    ticks = range(0, len(names), step)
    ax.set_xticks(ticks, names[::step], fontsize="small", rotation=90 * is_upright)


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

    # Asked for each tick, and the same until the axis changes.
    labelled = cache(lambda *_: _labelled(ax))

    def label(value: float, _: float) -> str:
        return f"{value:g}" if value in labelled(*ax.get_xlim(), inches_of(ax)) else ""

    ax.xaxis.set_minor_formatter(label)
    ax.xaxis.set_major_formatter(label)


def _labelled(ax: Axes) -> list[float]:
    """The ticks of a log axis whose labels stay apart. Decades go first, then twos and fives."""
    low, high = sorted(ax.get_xlim())
    points = _points("medium")
    minor: Any = ax.xaxis.get_minorticklocs() if high < 50 * low else []
    round_ones = [tick for tick in minor if f"{tick:e}"[:3] in ("2.0", "5.0")]
    taken: dict[float, tuple[float, float]] = {}
    for tick in [*ax.xaxis.get_majorticklocs(), *round_ones, *(minor if high < 5 * low else [])]:
        if low / 1.001 <= tick <= high * 1.001:
            centre = 72 * inches_of(ax) * np.log(tick / low) / np.log(high / low)
            half = points * (_CHARACTER * len(f"{tick:g}") + 0.6) / 2
            if all(abs(centre - other) > half + its for other, its in taken.values()):
                taken[tick] = centre, half
    return list(taken)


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
