"""What is printed of a physical fit, and what it says that the data cannot tell."""

from collections.abc import Iterator
from fractions import Fraction
from itertools import combinations
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbcd._base.arrays import namespace, on_host
from jaxbcd._base.compiling import compiled
from jaxbcd._models.modes import Modes, modes_of_matrix
from jaxbcd._models.physical import Physical
from jaxbcd._results.evidence import Evidence
from jaxbcd._results.wording import in_words, paragraph, with_error

# Beyond this, two estimates share four fifths of their variance.
_STRONG_CORRELATION, _MOST_CORRELATIONS = 0.9, 8
# With a standard error above this share of its size, a 95 % interval holds zero.
_POORLY_DETERMINED = 0.5
# A rival fits as well unless the data favour the estimate by odds of 100 to 1. It is another
# solution if some parameter differs by this many standard errors.
_AS_LIKELY, _APART = 2 * np.log(100), 4.0
# Laws of physics have powers such as 1, 2 and 1/2. An exact one is found to these many digits, and
# one that the noise sets to about a twentieth.
_DENOMINATOR, _EXACT, _ROUGH = 4, 1e-4, 0.06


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


def physical_modes(model: Physical, covariance: Array, nulls: Array) -> Modes:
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
    sizes = np.where(params == 0, 1, params)
    spread = np.asarray(covariance, float) / sizes / sizes[:, None]
    nulls = np.asarray(evidence.null_directions, float) / sizes
    nulls = nulls[nulls.any(axis=1)]
    is_idle = (nulls[(nulls != 0).sum(axis=1) == 1] != 0).any(axis=0)
    if is_idle.any():
        yield (
            f"The data do not determine {in_words(names[is_idle])}, with no effect on the output "
            "at these values. Fix or remove what has no effect, or record an input that excites it."
        )
    if len(nulls := nulls[~nulls[:, is_idle].any(axis=1)]):
        involved = nulls.any(axis=0)
        yield (
            f"The data do not determine {in_words(names[involved])}: "
            + _trade_off(names, params, spread, nulls, involved, _EXACT)
            + f" The values shown are one choice of many. Hold {len(nulls)} of them with fixed=, "
            "or measure another output."
        )
    lower, upper = np.asarray(model._limits)
    # A parameter whose range holds zero may simply be zero.
    is_a_size = (lower > 0) | (upper < 0) | np.isinf(upper - lower)
    is_poor = is_a_size & np.isfinite(std) & (std > _POORLY_DETERMINED * abs(params))
    if is_poor.any() and np.isfinite(spread).all():
        variances, axes = np.linalg.eigh(spread[np.ix_(is_poor, is_poor)])
        loose = np.zeros((len(params), len(variances)))
        loose[is_poor] = axes
        loose = loose.T[variances > _POORLY_DETERMINED**2]
        detail = _trade_off(names, params, spread, loose, is_poor, _ROUGH)
        yield (
            f"The data hardly determine {in_words(names[is_poor])}"
            + (f": {detail}" if len(loose) < is_poor.sum() else ", whose 95 % interval holds zero.")
            + " Errors this large are only a rough guide. Fix what is known, or widen the band."
        )
    yield from _rivals(names, params, std, evidence)


def _trade_off(
    names: np.ndarray,
    params: np.ndarray,
    spread: Float[np.ndarray, "parameters parameters"],
    loose: Float[np.ndarray, "directions parameters"],
    involved: Bool[np.ndarray, " parameters"],
    slack: float,
) -> str:
    """`loose` directions and the covariance `spread` are in the logarithms of the parameters."""
    loose, pivots = _echelon(loose, involved)
    others = [place for place in np.flatnonzero(involved) if place not in pivots]
    kept = np.eye(len(names))[others] - loose.T[others] @ np.eye(len(names))[pivots]
    changes = [_scaling(names, row, slack) for row in loose]
    text = (
        f"the fit stays {'the same' if slack == _EXACT else 'nearly the same'} if "
        + ", or if ".join(changes)
    )
    if open_ones := [_product(names, _powers(row, slack)) for row in loose if _powers(row, slack)]:
        text += f", so nothing fixes {in_words(open_ones)}"
    known = []
    for row in kept:
        if powers := _powers(row, slack):
            value = np.prod(abs(params) ** np.array(powers, float))
            error = value * abs(row @ spread @ row) ** 0.5
            known.append(f"{_product(names, powers)} = {with_error(value, error)}")
    return text + (f". The data do give {in_words(known)}." if known else ".")


def _echelon(rows: np.ndarray, involved: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """The same span, in rows that each change one parameter of their own. Later ones come first."""
    rows, pivots = rows * involved, []
    for index in range(len(rows)):
        sizes = abs(rows[index])
        pivots.append(int(np.flatnonzero(sizes > (1 - _ROUGH) * sizes.max())[-1]))
        own = rows[index] / rows[index, pivots[-1]]
        rows = rows - np.outer(rows[:, pivots[-1]], own)
        rows[index] = own
    return rows, pivots


def _powers(row: np.ndarray, slack: float) -> list[Fraction] | None:
    """As simple fractions, if they are."""
    powers = [Fraction(power).limit_denominator(_DENOMINATOR) for power in row]
    return powers if np.allclose(np.array(powers, float), row, 0, slack) else None


def _scaling(names: np.ndarray, row: np.ndarray, slack: float) -> str:
    if powers := _powers(row, slack):
        pairs = ((name, power) for name, power in zip(names, powers, strict=True) if power)
        factors = (f"{name} by {_product(['k'], [power])}" for name, power in pairs)
        return f"you multiply {in_words(factors)}"
    pairs = ((name, power) for name, power in zip(names, row, strict=True) if abs(power) > _EXACT)
    return in_words(f"{name} changes by {power:+.2g} %" for name, power in pairs)


def _product(names: Any, powers: list[Fraction]) -> str:
    def factors(sign: int) -> list[str]:
        pairs = ((name, sign * power) for name, power in zip(names, powers, strict=True))
        return [name + f"^{float(p):.3g}" * (p != 1) for name, p in pairs if p > 0]

    above, below = "·".join(factors(1)) or "1", "·".join(factors(-1))
    return above + (f"/({below})" if len(factors(-1)) > 1 else f"/{below}" * bool(below))


def _rivals(names: np.ndarray, params: np.ndarray, std: np.ndarray, evidence: Any) -> Iterator[str]:
    shown = [params]
    for rival, excess in zip(evidence.runners_up, evidence.runner_up_excess, strict=True):
        # Along a valley, first-order errors understate how far a parameter can go.
        is_sharp = (std > 0) & (std < _POORLY_DETERMINED * np.maximum(abs(params), abs(rival)))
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


def misses_something(model: Physical, evidence: Evidence) -> str:
    """For a residual that depends on the input."""
    share = 1 if evidence.black_box_share is None else float(evidence.black_box_share)
    seen = "The residual still depends on the input, so the physics misses something"
    if share < 1:
        seen = (
            f"A black box of the same order leaves {100 * share:.2g} % of this residual's variance, "
            "so the physics misses something"
        )
    has_ranges = np.isfinite(np.asarray(model._limits)).any()
    return (
        f"{seen}, and the standard errors do not cover that. Check the equations and the known "
        "constants"
        + ("." if has_ranges else ", or give ranges in case the guesses misled the fit.")
    )
