"""The correlations behind the residual tests."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from jaxbcd._models.model import Model, TransferFunction
from jaxbcd._records.data import Data
from jaxbcd._results.result import Result
from jaxbcd._validation import Correlation, ResidualTest, Start, Validation, summary, validate
from jaxbcd.plot._canvas import GUIDE, Axes, axes_for, legend, matplotlib, names_of_inputs


def residuals(
    result_or_model: Result | Model | TransferFunction,
    data: Data | Sequence[Data],
    *,
    initial_state: Start | None = None,
    offset: bool | None = None,
    lags: int | None = None,
    level: float = 0.01,
    input_names: Sequence[str] | None = None,
    axes: Sequence[Axes] | np.ndarray | None = None,
) -> np.ndarray:
    """Draw the residual's correlation with the inputs and with itself, on two axes.

    The first is between whitened signals, and its negative lags are future inputs. By chance, a
    share `level` of the lags falls outside the grey band. The options are those of `validate`.
    """
    found = validate(
        result_or_model, data, initial_state=initial_state, offset=offset, lags=lags, level=level
    )
    names = names_of_inputs(input_names, found._comparison.records[0].u.shape[1])
    pair = axes_for(axes, 2, (7, 5))
    draw_correlations(pair, found, names)
    return pair


def draw_correlations(axes: np.ndarray, found: Validation, names: list[str]) -> None:
    with_inputs = [(names[column], one) for column, one in found._input_correlations.items()]
    own = [] if found._autocorrelation is None else [("", found._autocorrelation)]
    _draw(axes[0], with_inputs, found.level, "Independence", found.independence)
    _draw(axes[1], own, found.level, "Whiteness", found.whiteness)
    axes[0].set_ylabel("residual with input")
    axes[1].set(ylabel="residual with itself", xlabel="lag (samples)")


def _draw(
    ax: Axes,
    correlations: list[tuple[str, Correlation]],
    level: float,
    title: str,
    test: ResidualTest,
) -> None:
    ax.set_title(f"{title}: {summary(test)}", loc="left", fontsize="medium")
    if not correlations:
        ax.text(0.5, 0.5, "no noise, or too few samples", ha="center", transform=ax.transAxes)
        return
    for number, (name, (lags, values, _)) in enumerate(correlations):
        at = lags + 0.6 * ((number + 0.5) / len(correlations) - 0.5)
        ax.vlines(at, 0, values, color=f"C{number}", linewidth=1)
        ax.plot(at, values, ".", color=f"C{number}", label=name if len(correlations) > 1 else None)
    half = ndtri(1 - level / 2) * np.fmax.reduce([one.std for _, one in correlations])
    ax.fill_between(lags, -half, half, color="0.88", linewidth=0, zorder=0)
    ax.axhline(0, color=GUIDE, linewidth=0.6)
    ax.xaxis.set_major_locator(matplotlib("ticker").MaxNLocator(5, integer=True, steps=[1, 2, 5]))
    legend(ax)
