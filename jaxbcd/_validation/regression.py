"""Whether the inputs explain any of the residual: Granger's test of the past, Sims's of the future.

The residual is regressed on its own past, which takes its colour out, and then on lagged inputs
too. The fall in the sum of squares has an F distribution, whatever the colour of the inputs.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import fdtrc

from jaxbcd._validation.history import History, Series, Whitener, reduced
from jaxbcd._validation.sensitivity import Sensitivity

# A column that keeps less than this share of its length beside the others adds nothing.
_NEGLIGIBLE = 1e-7
_FEWEST_SPARE = 5


class _Columns(NamedTuple):
    residual: np.ndarray
    allowed: np.ndarray
    uncertain: np.ndarray
    past: np.ndarray
    future: np.ndarray


def input_p_values(
    series: list[Series],
    inputs: list[Float[np.ndarray, "samples inputs"]],
    sensitivity: Sensitivity,
    whitener: Whitener,
    edges: Int[np.ndarray, " edges"],
    leads: int,
) -> tuple[float, float]:
    """The p-values for past inputs, and for future ones given the past. NaN if samples are few."""
    parts, spare = [], 0
    for one, scale, u, *slopes in zip(series, whitener.scales, inputs, *sensitivity, strict=True):
        whitened = [whitener.apply(columns[one.places]) for columns in slopes]
        own, columns = _of_record(one, scale, u, whitened, whitener.edges, edges, leads)
        parts.append((basis_of(own, own), columns))
        spare += len(one.rows) - parts[-1][0].shape[1]
    whole = _Columns._make(map(np.vstack, zip(*(columns for _, columns in parts), strict=True)))
    rest = [[_outside(basis, part) for part in columns] for basis, columns in parts]
    left = _Columns._make(map(np.vstack, zip(*rest, strict=True)))

    used = basis_of(left.allowed, whole.allowed)
    p_values = []
    for tested, full in ((left.past, whole.past), (left.future, whole.future)):
        basis = basis_of(_outside(used, tested), full)
        used = np.hstack([used, basis])
        p_values.append(_f_test(left, basis, used, spare - used.shape[1]))
    return p_values[0], p_values[1]


def _of_record(
    series: Series,
    scale: Float[np.ndarray, " observed"],
    inputs: Float[np.ndarray, "samples inputs"],
    slopes: list[np.ndarray],
    own_edges: Int[np.ndarray, " own_edges"],
    edges: Int[np.ndarray, " edges"],
    leads: int,
) -> tuple[np.ndarray, _Columns]:
    """The columns that belong to this record alone, and those that all records share."""
    (own, shared, uncertain), residual = slopes, History(series.values[:, None])
    signals, ahead = History(inputs), np.arange(-leads, edges[0] + 1)

    def groups(rows: Int[np.ndarray, " rows"]) -> list[np.ndarray]:
        # After a longer gap, the last residual says less about the next.
        after_gaps = series.values[rows - 1, None] * (series.kinds[rows, None] == np.arange(1, 7))
        places = series.places[rows]
        return [
            own[rows],
            series.values[rows, None],
            np.hstack([residual.at(rows, own_edges), after_gaps, shared[rows]]),
            uncertain[rows],
            np.hstack([signals.at(places, edges), np.ones((len(rows), 1))]),
            signals.at(places, ahead),
        ]

    triangle = reduced(lambda rows: np.hstack(groups(rows)) / scale[rows, None], series.rows)
    ends = np.cumsum([group.shape[1] for group in groups(series.rows[:0])])
    first, *others = np.split(triangle, ends[:-1], axis=1)
    return first, _Columns(*others)


def _f_test(columns: _Columns, tested: np.ndarray, used: np.ndarray, spare: int) -> float:
    unexplained = _outside(used, columns.residual)
    doubtful = basis_of(_outside(used, columns.uncertain), columns.uncertain)
    spare, count = spare - doubtful.shape[1], tested.shape[1]
    if spare < _FEWEST_SPARE:
        return np.nan
    if not count:
        return 1.0
    variance = max(np.sum(_outside(doubtful, unexplained) ** 2) / spare, np.finfo(float).eps ** 2)
    # The error of the parameters adds to the scatter of the scores.
    axes, sizes, _ = np.linalg.svd(tested.T @ columns.uncertain)
    scatter = variance + np.pad(sizes, (0, count - len(sizes))) ** 2
    scores = axes.T @ tested.T @ columns.residual[:, 0]
    return float(fdtrc(count, spare, np.sum(scores**2 / scatter) / count))


def basis_of(columns: np.ndarray, before: np.ndarray) -> np.ndarray:
    """An orthonormal basis of what is left of the columns that were `before` a projection."""
    lengths = np.linalg.norm(before, axis=0)
    axes, sizes, _ = np.linalg.svd(columns / np.where(lengths, lengths, 1), full_matrices=False)
    return axes[:, sizes > _NEGLIGIBLE]


def _outside(basis: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return columns - basis @ (basis.T @ columns)
