"""The cost at each step of a solver."""

from collections.abc import Mapping

import numpy as np

from jaxbcd._results.result import Result
from jaxbcd._validation import single_model
from jaxbcd.plot._canvas import Axes, axes_for, legend, matplotlib
from jaxbcd.plot._text import literal, with_fonts


def convergence(results: Result | Mapping[str, Result], *, ax: Axes | None = None) -> Axes:
    """Draw how far the cost is above the lowest that any of the fits reached, step by step.

    Args:
        results: A result, or several of the same data by name: `{"joint": a, "blocks": b}`.
        ax: The axes to draw on.
    """
    named = dict(results) if isinstance(results, Mapping) else {"": results}
    if not named or not all(isinstance(result, Result) for result in named.values()):
        raise ValueError('Pass the result of a fit, or several by name, as in {"joint": result}.')
    for result in named.values():
        single_model(result)
    histories = [np.asarray(result.history) for result in named.values()]
    costs = np.concatenate(histories)
    lowest = costs[np.isfinite(costs)].min(initial=np.inf)
    # The last step has no excess, and a log axis has no zero: it is drawn at the rounding of V.
    floor = max(32 * np.finfo(costs.dtype).eps * lowest, np.finfo(costs.dtype).tiny)
    (axes,) = axes_for(ax, 1, (6.5, 4))
    for (name, result), history in zip(named.items(), histories, strict=True):
        label = f"{literal(name)}: " * bool(name) + str(result.status)
        axes.plot(np.maximum(history - lowest, floor), ".-", label=label)
    axes.set(xlabel="step", ylabel=f"V − {lowest:.6g}")
    if np.isfinite(lowest):
        axes.set_yscale("log")
    axes.xaxis.set_major_locator(matplotlib("ticker").MaxNLocator(integer=True))
    legend(axes)
    return with_fonts(axes)
