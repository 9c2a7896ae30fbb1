"""Figures, axes and labels: all that needs matplotlib itself."""

from collections.abc import Sequence
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
else:
    Axes = Figure = Any

MEASURED = "0.62"
GUIDE = "0.35"


def matplotlib(module: str) -> Any:
    try:
        return import_module(f"matplotlib.{module}")
    except ImportError as error:
        raise ImportError(
            "Pictures need matplotlib. Install it with: pip install matplotlib"
        ) from error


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


def legend_above(ax: Axes, columns: int) -> None:
    tight = {"borderaxespad": 0, "handletextpad": 0.3, "columnspacing": 1, "frameon": False}
    legend(ax, loc="lower right", bbox_to_anchor=(1, 1), ncols=columns, **tight)


def literal(text: object) -> str:
    """The user's text, safe from being read as mathematics or as a hidden label."""
    escaped = str(text).replace("$", r"\$")
    return " " * escaped.startswith("_") + escaped


def names_of_inputs(names: Sequence[str] | None, count: int) -> list[str]:
    if names is None:
        return [f"input {column}" for column in range(count)]
    names = [names] if isinstance(names, str) else list(names)
    if len(names) < count:
        raise ValueError(f"There are {len(names)} names for {count} inputs. Name each column of u.")
    # Long names would crowd out the picture, and their ends tell them apart.
    texts = map(str, names)
    return [literal(text if len(text) <= 16 else f"{text[:8]}…{text[-7:]}") for text in texts]
