"""What is printed of a physical fit, and what it says that the data cannot tell."""

from collections.abc import Iterator
from itertools import combinations, product
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbcd._base.arrays import namespace, on_host
from jaxbcd._base.compiling import compiled
from jaxbcd._models.modes import Modes, modes_of_matrix
from jaxbcd._models.physical import Physical
from jaxbcd._results.evidence import Evidence
from jaxbcd._results.gravity import Gravity, graded
from jaxbcd._results.status import Status
from jaxbcd._results.wording import in_words, paragraph, with_error

# Beyond this, two estimates share four fifths of their variance.
_STRONG_CORRELATION, _MOST_CORRELATIONS = 0.9, 8
# With a standard error above this share of its size, a 95 % interval holds zero.
_POORLY_DETERMINED = 0.5
# A rival fits as well unless the data favour the estimate by odds of 100 to 1. It is another
# solution if some parameter differs by this many standard errors.
_AS_LIKELY, _APART = 2 * np.log(100), 4.0
# The products that are tried: those that laws of physics are made of, and few enough to list.
_POWERS, _MOST_FACTORS, _MOST_INVOLVED = (1, -1, 2, -2), 4, 10
# A product is worth naming if its error is below this share of the sum of its factors' errors.
_CANCELLED = 0.1

MESSAGES = {
    Status.STALLED: (
        "The steps became small away from a stationary point. Narrow the ranges, or use float64."
    ),
    Status.NOT_EXCITED: (
        "The input does not excite the model enough to determine its parameters. Use a richer "
        "one, or fix some."
    ),
    Status.UNIDENTIFIABLE: (
        "The data do not determine all the parameters. The notices say which, and what they give."
    ),
    Status.UNSTABLE: (
        "The model that fits best is unstable. Check the signs in its equations. If the plant is "
        'unstable, pass stable=False; a time record then needs a reference, or noise="auto".'
    ),
    Status.NOT_FINITE: (
        "The data, or the model's output at every start, holds NaN or infinity. Check the data, "
        "the guesses and the ranges, and leave out a line at 0 Hz where the model has no value."
    ),
}


def describe_parameters(model: Physical, std: np.ndarray, covariance: np.ndarray) -> Iterator[str]:
    """A line for each parameter, and one for the strong correlations."""
    width = max(map(len, model.param_names))
    for (name, value), error in zip(model.values.items(), std, strict=True):
        text = f"± {error:.2g}" if error else "(exact or fixed)"
        yield f"  {name:<{width}} {value:>13.6g} {'(not determined)' if np.isinf(error) else text}"
    varies = np.flatnonzero((std > 0) & np.isfinite(std))
    pairs = [(covariance[i, j] / std[i] / std[j], i, j) for i, j in combinations(varies, 2)]
    strong = [p for p in sorted(pairs, key=lambda p: -abs(p[0])) if abs(p[0]) > _STRONG_CORRELATION]
    if strong:
        names = model.param_names
        listed = [f"{names[i]} and {names[j]} {r:+.3f}" for r, i, j in strong[:_MOST_CORRELATIONS]]
        yield paragraph(
            ", ".join(listed + ["…"] * (len(strong) > len(listed))), "Strong correlations: "
        )


def physical_modes(model: Physical, covariance: Array, nulls: Any) -> Modes:
    """With standard errors, which are infinite where a null direction moves a mode."""
    if model._is_batch:
        return jax.vmap(physical_modes)(model, covariance, nulls)
    if model._physics is None or not model._is_rational:
        return model.modes()
    (rates, slopes), xp = _rates_and_slopes(model), namespace(model, covariance, nulls)
    modes, nulls = on_host((modes_of_matrix(rates, slopes, covariance), nulls))
    # Each is scaled to double the parameter that it changes most.
    sizes = abs(nulls / xp.where(on_host(model._params) == 0, 1, on_host(model._params))).max(
        axis=1
    )
    nulls = nulls / xp.where(sizes > 0, sizes, 1)[:, None]
    moved: Any = on_host(modes_of_matrix(rates, slopes, nulls.T @ nulls))
    least = np.finfo(rates.dtype).eps ** 0.3
    errors = (
        xp.where(moved.frequency_std > least * modes.frequency, np.inf, modes.frequency_std),
        xp.where(moved.damping_std > least, np.inf, modes.damping_std),
    )
    return jax.device_put(Modes(modes.frequency, modes.damping, modes.block, *errors))


@compiled(to_host=True)
def _rates_and_slopes(model: Physical) -> tuple[Array, Float[Array, "states states parameters"]]:
    def rates(params: Array) -> Array:
        return model._with_params(params)._system_of(0).a

    return rates(model._params), jax.jacfwd(rates)(model._params)


def doubts(
    model: Physical, std: np.ndarray, covariance: np.ndarray, evidence: Evidence
) -> Iterator[str]:
    """The parameters that the data leave open: wholly, nearly, or between separate solutions."""
    names, params = np.array(model.param_names), np.asarray(model._params, float)
    # From here on, changes are in the logarithms of the parameters.
    sizes, eps = np.where(params == 0, 1, params), np.finfo(std.dtype).eps
    spread = np.nan_to_num(np.asarray(covariance, float) / sizes / sizes[:, None])
    nulls = np.asarray(evidence.null_directions, float) / sizes
    is_idle = nulls[(nulls != 0).sum(axis=1) == 1].any(axis=0)
    nulls = nulls[(nulls != 0).sum(axis=1) > 1]

    def errors(powers: np.ndarray) -> np.ndarray:
        return np.sqrt(abs((powers @ spread * powers).sum(axis=-1)))

    def given(candidates: np.ndarray) -> str:
        values = ((powers, np.prod(abs(params) ** powers)) for powers in _independent(candidates))
        known = [f"{_product(names, p)} = {with_error(v, v * errors(p))}" for p, v in values]
        return f" They do give {in_words(known)}." if known else ""

    if is_idle.any():
        yield graded(
            f"The data do not determine {in_words(names[is_idle])}, with no effect on the output "
            "at these values. Fix or remove that, or record an input that excites it.",
            Gravity.FAULT,
        )
    if (involved := nulls.any(axis=0)).any():
        products = _products(involved)
        cancels = abs(products @ nulls.T) <= eps**0.45 * (abs(products) @ abs(nulls.T))
        changes = ", or if ".join(_change(names, row, eps**0.3) for row in _echelon(nulls))
        yield graded(
            f"The data do not determine {in_words(names[involved])}: the fit is the same if "
            f"{changes}.{given(products[cancels.all(axis=1)])} The values shown are one choice "
            f"of many. Hold {len(nulls)} of them with fixed=, or measure another output.",
            Gravity.FAULT,
        )
    lower, upper = np.asarray(model._limits)
    # A parameter whose range holds zero may simply be zero.
    is_a_size = (lower > 0) | (upper < 0) | np.isinf(upper - lower)
    is_poor = is_a_size & np.isfinite(std) & (std > _POORLY_DETERMINED * abs(params))
    if is_poor.any():
        # A square root goes with half the error, so those are looked at too.
        products = _products(
            is_a_size & np.isfinite(std) & (2 * std > _POORLY_DETERMINED * abs(params))
        )
        apart = abs(products) @ np.sqrt(abs(np.diag(spread)))
        is_known = errors(products) < np.minimum(_POORLY_DETERMINED, _CANCELLED * apart)
        yield (
            f"The data hardly determine {in_words(names[is_poor])}: the standard error is over "
            f"half the value, and only a rough guide.{given(products[is_known])} Fix what is "
            "known, or measure over a wider band."
        )
    yield from _rivals(names, params, std, evidence)


def _products(
    involved: Bool[np.ndarray, " parameters"],
) -> Float[np.ndarray, "products parameters"]:
    """The powers of each simple product or ratio of these parameters, simplest first."""
    places, rows = np.flatnonzero(involved)[:_MOST_INVOLVED], [np.zeros((0, len(involved)))]
    for count in range(2, _MOST_FACTORS + 1):
        powers = np.array(list(product(_POWERS, repeat=count)))
        powers = powers[(powers[:, 0] > 0) & (abs(powers) == 1).any(axis=1)]
        rows += [powers @ np.eye(len(involved))[list(c)] for c in combinations(places, count)]
    products = np.concatenate(rows)
    return products[np.argsort(abs(products).sum(axis=1), kind="stable")]


def _independent(rows: np.ndarray) -> list[np.ndarray]:
    """The first rows that span them all."""
    kept: list[np.ndarray] = []
    for row in rows:
        kept += [row] * int(np.linalg.matrix_rank([*kept, row]) > len(kept))
    return kept


def _echelon(rows: np.ndarray) -> np.ndarray:
    """The same span, in rows that each have a power of 1 where the others have none."""
    for index in range(len(rows)):
        pivot = np.argmax(abs(rows[index]) > 0.99 * abs(rows[index]).max())
        own = rows[index] / rows[index, pivot]
        rows = rows - np.outer(rows[:, pivot], own)
        rows[index] = own
    return rows


def _change(names: np.ndarray, row: np.ndarray, slack: float) -> str:
    """A direction whose powers are whole or halves holds for any factor, and names a product."""
    if np.allclose(powers := np.round(2 * row) / 2, row, 0, slack):
        factors = (
            f"{n} by {_product(['λ'], [p])}" for n, p in zip(names, powers, strict=True) if p
        )
        return f"you multiply {in_words(factors)}, so {_product(names, powers)} is open"
    pairs = ((name, power) for name, power in zip(names, row, strict=True) if abs(power) > slack)
    return in_words(f"{name} changes by {power:+.2g} %" for name, power in pairs)


def _product(names: Any, powers: Any) -> str:
    def factors(sign: int) -> list[str]:
        pairs = ((name, sign * power) for name, power in zip(names, powers, strict=True))
        return [name + f"^{power:g}" * int(power != 1) for name, power in pairs if power > 0]

    above, below = "·".join(factors(1)) or "1", "·".join(factors(-1))
    return above + (f"/({below})" if len(factors(-1)) > 1 else f"/{below}" * bool(below))


def _rivals(names: np.ndarray, params: np.ndarray, std: np.ndarray, evidence: Any) -> Iterator[str]:
    shown = [params]
    for rival, excess in zip(evidence.runners_up, evidence.runner_up_excess, strict=True):
        # Along a valley, first-order errors understate how far a parameter can go.
        is_sharp = (std > 0) & (std < _POORLY_DETERMINED * abs(params))
        margin = _APART * std + np.finfo(std.dtype).eps ** 0.25 * abs(params)
        apart = [is_sharp & (abs(rival - other) > margin) for other in shown]
        if excess * evidence.samples < _AS_LIKELY * evidence.noise_at_input and all(
            map(np.any, apart)
        ):
            shown.append(rival)
            differs = abs(rival - params) > np.where(np.isinf(std), 0, std)
            listed = (f"{n} = {v:.4g}" for n, v in zip(names[differs], rival[differs], strict=True))
            yield (
                f"Another solution fits as well: {in_words(listed)}. The data cannot choose, and "
                "the standard errors do not cover that. Narrow the ranges if physics rules one out."
            )


def misses_something(model: Physical, evidence: Any, spectral: bool) -> str:
    """For a residual that depends on the input, or that a black box would lessen."""
    share = float(evidence.black_box_share)
    seen = "is smooth across frequency" if spectral else "still depends on the input"
    seen = f"The residual {seen}, so the physics misses something"
    if share < 1:
        seen = (
            f"A black box of the same order leaves {100 * share:.2g} % of this squared error, "
            "so the physics misses something"
        )
    has_ranges = np.isfinite(np.asarray(model._limits)).any()
    return (
        f"{seen}, and the standard errors do not cover that. Check the equations and the known "
        "constants"
        + ("." if has_ranges else ", or give ranges in case the guesses misled the fit.")
    )
