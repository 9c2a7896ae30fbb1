"""Fixed parameters and bounds, from names to arrays in the order of `Model.params`."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbcd._base.arrays import as_numbers, is_traced, namespace
from jaxbcd._base.control import constant
from jaxbcd._models.modal_model import AnyModel, ModalModel
from jaxbcd._models.physical import Physical
from jaxbcd._objective import Limits

Fixed = Iterable[str | int] | Mapping[str | int, Any]
Bounds = Mapping[str | int, tuple[Any, Any]]


class Constraints(NamedTuple):
    """Bounds on each parameter, and which keep the value that they start with."""

    lower: Float[Array, " parameters"] | np.ndarray
    upper: Float[Array, " parameters"] | np.ndarray
    kept: Bool[Array, " parameters"] | np.ndarray

    def on(self, model: AnyModel | Physical) -> Limits:
        where, params = namespace(self, model).where, model._params
        return Limits(*(where(self.kept, params, side) for side in self[:2]))

    def enforced(self, start: AnyModel, params: Float[Array, " parameters"]) -> Array:
        """Rounding in the units must neither change a fixed value nor break a bound."""
        xp, (lower, upper) = namespace(params), (s.astype(params.dtype) for s in self.on(start))
        params = params + constant(xp.clip(params, lower, upper) - params)
        return xp.where(lower == upper, lower, params)


def as_constraints(
    model: AnyModel,
    fixed: Fixed | None,
    bounds: Bounds | None,
    frozen_blocks: Iterable[int],
    stable: bool,
) -> Constraints:
    names = model.param_names
    ranges: list[tuple[Any, Any]] = list(zip(*model._ranges, strict=True))
    if bounds is not None and not isinstance(bounds, Mapping):
        raise ValueError('bounds must map names to ranges, as in {"frequency[0]": (5, 7)}.')
    for key, pair in (bounds or {}).items():
        index, ranges[index] = _locate(model, key), _as_range(model, key, pair, stable)

    suffixes = tuple(f"[{block}]" for block in frozen_blocks)
    kept = np.array([name.endswith(suffixes) for name in names])
    if isinstance(fixed, Mapping):
        for key, value in fixed.items():
            if value is None:
                raise ValueError(
                    f"fixed gives {key!r} no value. Give one, or pass a list of names."
                )
            index, ranges[index] = (
                _locate(model, key),
                _as_range(model, key, (value, value), stable),
            )
            kept[index] = False
    elif fixed is not None:
        for key in _keys(fixed):
            kept[_locate(model, key)] = True
    sides = zip(*ranges, strict=True)
    lower, upper = (jnp.array(side) if is_traced(side) else np.array(side, float) for side in sides)
    return Constraints(lower, upper, kept)


def named_places(model: AnyModel, fixed: Fixed | None, bounds: Bounds | None) -> list[int]:
    """The places in `params` that the constraints name."""
    return [_locate(model, key) for key in (*_keys(fixed), *_keys(bounds))]


def places_by_name(model: AnyModel) -> dict[str, int]:
    """Of each parameter, and of the gains and frequencies that one parameter of a block sets."""
    known = {name: index for index, name in enumerate(model.param_names)}
    if isinstance(model, Physical):
        return known
    known |= {"gain" + name[2:]: index for name, index in known.items() if name.startswith("b0[")}
    for index, block in enumerate(() if isinstance(model, ModalModel) else model.blocks):
        if block.order.poles in (1, 2):
            known[f"frequency[{index}]"] = known[f"a{block.order.poles}[{index}]"]
    return known


def _keys(constraints: Fixed | Bounds | None) -> list[Any]:
    return [constraints] if isinstance(constraints, str | int) else list(constraints or ())


def _locate(model: AnyModel, key: Any) -> int:
    """The index of a parameter, from its index, its name, or the name of what it sets."""
    known = places_by_name(model)
    if (
        isinstance(key, int | np.integer)
        and not isinstance(key, bool)
        and 0 <= key < len(model.param_names)
    ):
        return int(key)
    if not isinstance(key, str) or key not in known:
        listed = ", ".join(list(known)[:60]) + ", …" * (len(known) > 60)
        raise ValueError(f"There is no parameter {key!r}. Use one of {listed}.")
    return known[key]


def _as_range(model: AnyModel, key: Any, pair: Any, stable: bool) -> tuple[Any, Any]:
    if not hasattr(pair, "__len__") or len(pair) != 2:
        raise ValueError(f"The bounds of {key!r} are {pair!r}. Pass (low, high); None is no bound.")
    place, is_physical = _locate(model, key), isinstance(model, Physical)
    # The names of a physical model are the user's, and say nothing of its signs.
    name = "" if is_physical else model.param_names[place]
    is_frequency = name.startswith("frequency") or (bool(name) and str(key).startswith("frequency"))
    positive = is_frequency or (stable and name.startswith(("a", "damping")))
    widest = (0.0 if positive or name.startswith("delay") else -np.inf, np.inf)
    widest = tuple(model._ranges[:, place]) if is_physical else widest
    low, high = (
        as_numbers(f"The value for {key!r}", default if side is None else side)
        for side, default in zip(pair, widest, strict=True)
    )
    if low.ndim or high.ndim:
        raise ValueError(f"The values for {key!r} are arrays. Pass single numbers.")
    if not is_traced(low, high):
        if not (low <= high and low < np.inf and high > -np.inf):
            raise ValueError(f"{key!r} is limited to {pair!r}, which holds no number. Check it.")
        if (positive and high <= 0) or (name.startswith("delay") and low < 0):
            raise ValueError(f"{key!r} must be positive, but is limited to {pair!r}. Raise it.")
    if is_frequency and name.startswith("a"):
        # a_n is ω⁻ⁿ, so the bounds change places.
        power = int(name[1])
        with np.errstate(divide="ignore"):
            return 1.0 / (1.0 * high) ** power, 1.0 / (1.0 * low.clip(0)) ** power
    return low, high
