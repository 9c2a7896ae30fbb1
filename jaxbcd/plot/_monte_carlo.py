"""The estimates of a Monte Carlo study, beside the truth and the Cramér-Rao bound."""

from collections.abc import Sequence

import numpy as np

from jaxbcd._monte_carlo import Study
from jaxbcd.plot._canvas import Axes, axes_for, figure_legend, legend


def monte_carlo(
    study: Study,
    params: str | Sequence[str] | None = None,
    *,
    axes: Sequence[Axes] | np.ndarray | None = None,
) -> np.ndarray:
    """Draw a histogram of each parameter, or its mean and spread against the number of samples.

    Args:
        study: A study of one size, or of several. Runs that its summaries leave out are counted.
        params: Names from `study.param_names`; all by default.
        axes: One for each parameter.
    """
    if not isinstance(study, Study):
        raise ValueError(f"Expected the Study that monte_carlo returns, not {type(study)}.")
    known = study.param_names
    names = known if params is None else [params] if isinstance(params, str) else list(params)
    if not names or not set(names) <= set(known):
        raise ValueError(f"params is {params!r}. Choose from {', '.join(known)}.")
    columns = min(len(names), 3 if len(names) % 3 == 0 else 4)
    size = (max(3.3 * columns, 6), 2.5 * -(-len(names) // columns) + 0.6)
    panels = axes_for(axes, len(names), size, columns)
    for ax, name in zip(panels, names, strict=True):
        (_against_size if study.samples.ndim else _histogram)(ax, study, known.index(name))
    left_out = np.sum(~study.included)
    note = f"{left_out} of {study.included.size} runs left out" if left_out else None
    if axes is None:
        figure_legend(panels, "upper center", note)
    else:
        legend(panels[0], note)
    return panels


def _histogram(ax: Axes, study: Study, index: int) -> None:
    values, truth = study.params[study.included, index], study.truth[index]
    values, bound = values[np.isfinite(values)], study.cramer_rao[index]
    if len(values) and np.ptp(values) > 1e3 * np.spacing(np.abs(values).max()):
        bins = int(np.clip(np.sqrt(len(values)), 5, 50))
        ax.hist(values, bins, density=True, color="C0", alpha=0.55, label="estimates")
    ax.axvline(study.mean[index], color="C0", label="mean")
    if np.isfinite(truth):
        ax.axvline(truth, color="k", linestyle="--", linewidth=1, label="truth")
    if bound > 0:
        scores = np.linspace(-4, 4, 101)
        density = np.exp(-(scores**2) / 2) / (bound * np.sqrt(2 * np.pi))
        ax.plot(truth + bound * scores, density, color="C1", label="Cramér-Rao")
    ax.set(xlabel=study.param_names[index], yticks=[])
    ax.locator_params("x", nbins=4)


def _against_size(ax: Axes, study: Study, index: int) -> None:
    order = np.argsort(study.samples)
    samples, truth = study.samples[order], study.truth[index]
    mean, spread, bound = (a[order, index] for a in (study.mean, study.spread, study.cramer_rao))
    ax.errorbar(samples, mean, spread, fmt=".-", capsize=2, color="C0", label="mean ± spread")
    if np.isfinite(truth):
        ax.axhline(truth, color="k", linestyle="--", linewidth=1, label="truth")
    if np.any(bound > 0):
        band = ax.fill_between(samples, truth - bound, truth + bound, label="± Cramér-Rao")
        band.set(color="C1", alpha=0.25, linewidth=0)
    ax.set(xscale="log", xlabel="samples", ylabel=study.param_names[index])
    ticks = np.unique(samples[np.linspace(0, len(samples) - 1, 3).astype(int)])
    ax.set_xticks(ticks, [f"{tick:,}" for tick in ticks])
    ax.tick_params("x", which="minor", labelbottom=False)
