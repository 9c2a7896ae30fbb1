"""The correlations behind the residual tests."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from jaxbcd._records.measurements import Measured
from jaxbcd._validation import Correlation, Source, Start, Validation, summary, validate
from jaxbcd._validation.lines import channels_of, has_std
from jaxbcd._validation.samples import uses_references
from jaxbcd.plot._canvas import GUIDE, Axes, axes_for, legend, log_frequency, matplotlib
from jaxbcd.plot._text import Labels, names_of, with_fonts


def residuals(
    result_or_model: Source,
    data: Measured,
    *,
    initial_state: Start | None = None,
    offset: bool | None = None,
    lags: int | None = None,
    level: float = 0.01,
    input_names: Sequence[str] | None = None,
    output_names: Sequence[str] | None = None,
    axes: Sequence[Axes] | np.ndarray | None = None,
) -> np.ndarray:
    """Draw the residual's correlation with the inputs and with itself, on two axes.

    The first is between whitened signals, and its negative lags are future inputs. By chance, a
    share `level` of the lags falls outside the grey band. The options are those of `validate`.
    For a response, they show the residual's size by frequency, and its likeness from line to line.
    Of several outputs, each shows the worst in its test.
    """
    found = validate(
        result_or_model, data, initial_state=initial_state, offset=offset, lags=lags, level=level
    )
    labels = Labels.of(found._comparison.records[0]._shape, output_names, input_names)
    pair = axes_for(axes, 2, (7, 5))
    draw_tests(pair, found, labels)
    return with_fonts(pair)


def draw_tests(axes: np.ndarray, found: Validation, labels: Labels) -> None:
    compared, (first, second) = found._comparison, axes
    tests = found.independence, found.whiteness
    titles = "Independence", "Whiteness"
    if compared.is_spectral:
        tests, titles = (found.noise_level, found.independence), ("Noise level", "Independence")
    outputs = [compared.worst if test.output is None else test.output for test in tests]
    for ax, title, test, output in zip(axes, titles, tests, outputs, strict=True):
        worst = f"\nworst: {labels.outputs[output]}" * (len(labels.outputs) > 1)
        ax.set_title(f"{title}: {summary(test)}{worst}", loc="left", fontsize="medium")
    own = found._findings[outputs[1]].autocorrelation
    _draw(second, [] if own is None else [("", own)], found.level)
    if compared.is_spectral:
        _draw_sizes(first, found, outputs[0], labels)
        shared = "\n(an estimate's lines share errors)" * found._findings[outputs[1]].is_shared
        second.set(ylabel="residual with itself", xlabel=f"lines apart{shared}")
        return
    with_inputs, kind = found._findings[outputs[0]].with_inputs, "input"
    names = labels.inputs
    if uses_references(compared):
        kind, names = "reference", names_of("reference", None, len(with_inputs))
    _draw(first, list(zip(names, with_inputs, strict=False)), found.level)
    residual = "residual" if compared.noise is None else "innovation"
    first.set(ylabel=f"{residual} with {kind}", xlabel="lag (samples)")
    second.set(ylabel=f"{residual} with itself", xlabel="lag (samples)")


def _band(level: float) -> dict[str, Any]:
    label = f"{100 * (1 - level):g} % noise band"
    return {"color": "0.88", "linewidth": 0, "zorder": 0, "label": label}


def _draw_sizes(ax: Axes, found: Validation, output: int, labels: Labels) -> None:
    compared, named = found._comparison, set[int]()
    for _, column, omega, error, weight in channels_of(compared.outputs[output]):
        name = labels.inputs[column] if len(labels.inputs) > 1 and column not in named else None
        at, size = labels.scaled(omega[omega > 0]), np.abs(weight * error)[omega > 0]
        ax.plot(at, size, ".", color=f"C{column}", markersize=4, mew=0, label=name)
        named.add(column)
    if has_std(compared):
        # The square of complex noise over its std is exponentially distributed.
        ax.axhspan(0, np.sqrt(-np.log(found.level)), **_band(found.level))
    ax.set(xlabel=labels.frequency, ylim=(0, None))
    ax.set_ylabel("|residual| / std" if has_std(compared) else "weighted |residual|")
    log_frequency(ax)
    legend(ax)


def _draw(ax: Axes, correlations: list[tuple[str, Correlation]], level: float) -> None:
    if not correlations:
        ax.text(0.5, 0.5, "not tested", ha="center", transform=ax.transAxes)
        return
    for number, (name, (lags, values, _)) in enumerate(correlations):
        at = lags + 0.6 * ((number + 0.5) / len(correlations) - 0.5)
        ax.vlines(at, 0, values, color=f"C{number}", linewidth=1)
        ax.plot(at, values, ".", color=f"C{number}", label=name if len(correlations) > 1 else None)
    half = ndtri(1 - level / 2) * np.fmax.reduce([one.std for _, one in correlations])
    ax.fill_between(lags, -half, half, **_band(level))
    ax.axhline(0, color=GUIDE, linewidth=0.6)
    ax.xaxis.set_major_locator(matplotlib("ticker").MaxNLocator(5, integer=True, steps=[1, 2, 5]))
    legend(ax)
