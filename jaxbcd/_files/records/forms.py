"""What two columns of a frequency response hold, as far as their values show it.

The response of a stable system ties its two parts together (the Kramers-Kronig relations). So a
stable model of low order fits the columns if they are read in the right form, and not otherwise.

`benchmarks/reading.py` measures how often the thresholds here decide, and how often wrongly.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Complex, Float

Lines = Float[np.ndarray, " lines"]

_ORDERS, _ITERATIONS, _MOST_LINES = (2, 4, 8, 16, 32), 6, 400
_LINES_PER_POLE = 3
# The right form leaves at most this share of each column's spread, and the next best this many
# times as much.
_CLOSE, _MARGIN = 0.2, 4.0
# No instrument spans more, so larger numbers are no decibels.
_MOST_DECIBELS = 400
# No analyser resolves decibels to this share of their range.
_FADED = 1e-4


def as_complex(first: Lines, second: Lines, form: str) -> Complex[np.ndarray, " lines"]:
    size, angle = form.split("-")
    if size == "real":
        return first + 1j * second
    magnitude = 10 ** (first / 20) if size == "db" else first
    return magnitude * np.exp(1j * (np.deg2rad(second) if angle == "deg" else second))


def evident_form(frequency: Lines, first: Lines, second: Lines, forms: Sequence[str]) -> str | None:
    """The one of `forms` that the values bear out, if there is one."""
    form = _best_form(frequency, first, second, forms)
    # Measured decibels cross zero. Values that only fade towards it are sooner a magnitude.
    is_fading = 0 <= first.min() < _FADED * first.max()
    is_in_doubt = is_fading and any(one.startswith("abs") for one in forms)
    return None if is_in_doubt and str(form).startswith("db") else form


def _best_form(frequency: Lines, first: Lines, second: Lines, forms: Sequence[str]) -> str | None:
    ruled_out = ("abs",) * bool(first.min() < 0) + ("db",) * bool(abs(first).max() > _MOST_DECIBELS)
    forms = [form for form in forms if not form.startswith(ruled_out)]
    for angle, turn in (("deg", 360), ("rad", 2 * np.pi)):
        if _wraps(second, turn):
            forms = [form for form in forms if form.endswith(angle)] or forms
    if len(forms) == 1 and forms != ["real-imag"]:
        return forms[0]
    lines = np.flatnonzero(frequency > 0)
    lines = lines[:: len(lines) // _MOST_LINES + 1]
    columns = frequency[lines], first[lines], second[lines]
    leader = None
    for order in (order for order in _ORDERS if forms and _LINES_PER_POLE * order <= len(lines)):
        misfits = {form: _misfit(*columns, form, order) for form in forms}
        best, *others = sorted(misfits, key=misfits.__getitem__)
        # A small magnitude that is taken for decibels looks like an all-pass of half the order, so
        # a form leads only until the next order has confirmed it.
        if leader and (best == leader[0] or misfits[best] > leader[1] * _MARGIN):
            return leader[0]
        is_clear = all(misfits[other] > _MARGIN * misfits[best] for other in others)
        leader = (best, misfits[best]) if misfits[best] < _CLOSE and is_clear else None
    if leader:
        return leader[0]
    # Too few lines to fit. A phase is seldom unwrapped beyond a turn.
    if len(lines) < _LINES_PER_POLE * _ORDERS[0] and abs(second).max() > 2 * np.pi:
        forms = [form for form in forms if not form.endswith("rad")]
        return forms[0] if len(forms) == 1 else None
    return None


def _wraps(angles: Lines, turn: float) -> bool:
    """Whether the values fill one turn, and jump from one end of it to the other."""
    is_within = abs(angles).max() <= 0.5001 * turn or 0 <= angles.min() <= angles.max() <= turn
    return bool(is_within and (abs(np.diff(angles)) > 0.95 * turn).any())


def _misfit(frequency: Lines, first: Lines, second: Lines, form: str, order: int) -> float:
    """What a stable model leaves of the worse column, as a share of that column's spread."""
    response = as_complex(first, second, form)
    with np.errstate(all="ignore"):
        try:
            model = _stable_fit(1j * frequency / frequency.max(), response, order)
        except np.linalg.LinAlgError:
            return np.inf
        ratio = model / response
        errors = {
            "real": (model - response).real,
            "imag": (model - response).imag,
            "abs": abs(model) - abs(response),
            "db": 20 * np.log10(abs(ratio)),
            "deg": np.angle(ratio, deg=True),
            "rad": np.angle(ratio),
        }
        parts = zip(form.split("-"), (first, second), strict=True)
        shares = [np.sqrt(np.mean(errors[part] ** 2)) / column.std() for part, column in parts]
    return float(np.nan_to_num(np.max(shares), nan=np.inf))


def _stable_fit(
    s: Complex[np.ndarray, " lines"], response: Complex[np.ndarray, " lines"], order: int
) -> Complex[np.ndarray, " lines"]:
    """Vector fitting (Gustavsen and Semlyen), which needs no compilation.

    The lines are mirrored to negative frequencies, which makes the model a real one.
    """
    lines = len(s)
    s, response = np.r_[s, s.conj()], np.r_[response, response.conj()]
    weights = 1 / (abs(response) + 0.01 * np.median(abs(response)))

    def solved(columns: np.ndarray) -> np.ndarray:
        weighted = columns * weights[:, None]
        norms = np.linalg.norm(weighted, axis=0)
        if not np.isfinite(weighted / norms).all():
            raise np.linalg.LinAlgError
        return np.linalg.lstsq(weighted / norms, response * weights)[0] / norms

    peaks = np.quantile(abs(s), (np.arange(order // 2) + 0.5) / (order // 2))
    poles = np.r_[peaks * (-0.1 + 1j), peaks * (-0.1 - 1j)]
    for _ in range(_ITERATIONS):
        fractions = 1 / (s[:, None] - poles)
        shifts = solved(np.c_[fractions, s**0, -response[:, None] * fractions])[-order:]
        poles = np.linalg.eigvals(np.diag(poles) - shifts)
        poles = -abs(poles.real) + 1j * poles.imag
    basis = np.c_[1 / (s[:, None] - poles), s**0]
    return (basis @ solved(basis))[:lines]
