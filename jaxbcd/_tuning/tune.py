"""`tune`: from a model or a fit to the settings of a controller.

The search runs in NumPy, which compiles nothing. Under a transform JAX calls back to it, and the
derivative comes from the conditions that the optimum meets.
"""

from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxbcd._base.arrays import as_numbers, is_traced, namespace, on_device, on_host
from jaxbcd._base.compiling import is_staged
from jaxbcd._base.control import constant
from jaxbcd._base.messages import Message, joined, setting
from jaxbcd._models.any_model import as_any_model
from jaxbcd._results.result import Result
from jaxbcd._tuning.controller import Controller
from jaxbcd._tuning.derivative import following
from jaxbcd._tuning.draws import SPARED, allowed_params, responses_of
from jaxbcd._tuning.loop import Gains
from jaxbcd._tuning.notices import doubts_of, remarks_on
from jaxbcd._tuning.optimum import Optimum, optimum
from jaxbcd._tuning.path import Grid, Path, grid_for
from jaxbcd._tuning.problem import Problem
from jaxbcd._tuning.wording import ALLOWED_MODELS

# The cells of the grid, and those added for each mode. One model alone can afford more.
_CELLS, _CELLS_A_MODE, _FINER = 400, 50, 5
# The search keeps L this much further from −1, which covers what its parabolas miss.
_INSIDE = 1e-4


def tune(
    plant: Any,
    kind: Literal["PI", "PID"] = "PI",
    *,
    max_sensitivity: float = 1.6,
    input: int | None = None,
    output: int | None = None,
    dt: float | None = None,
    max_crossover: float | None = None,
) -> Controller:
    """The stable controller with the largest integral gain that keeps 1 / |1 + C G| within a limit.

    That gain is 1 over the integrated error after a step of load. Delays are treated exactly.

    Args:
        plant: A model; or a result, for which the limit holds on 95 % of the models that its
            covariance allows.
        kind: `"PI"`, or `"PID"`, whose derivative is filtered at a tenth of its time.
        max_sensitivity: The limit: 1.2 is cautious, and 2 is aggressive.
        input: The input to drive, if there are several.
        output: The output to control, likewise.
        dt: The controller's sampling period, half of which is added as a delay. By default it is
            that of a result's time record. Zero adds none.
        max_crossover: The frequency, in radians per unit of time, from which the loop gain stays
            below 1. For a result, it is at most the end of the band that was measured.

    Raises:
        ValueError: If the fit did not converge, no controller keeps the limit, or nothing bounds
            the gain. Under `jit`, `vmap` or `grad` the gains are then NaN.
    """
    if not isinstance(kind, str) or kind.upper() not in ("PI", "PID"):
        raise ValueError(f'kind is {kind!r}. Use "PI" or "PID".')
    name, limit = kind.upper(), _as_number("max_sensitivity", max_sensitivity, 1, "such as 1.6")
    result = plant if isinstance(plant, Result) else None
    model = as_any_model(plant if result is None else result.model)
    if model._is_batch:
        raise ValueError("This is a batch. Map tune over it with jax.vmap.")
    path, dtype = Path.chosen(model, input, output), model.params.dtype
    period, highest = _timing(result, dt, max_crossover)
    delay, params = period / 2, None if result is None else allowed_params(result)
    distance = min(1 / limit + _INSIDE, (1 + 1 / limit) / 2)
    cells = (_CELLS + _CELLS_A_MODE * len(model.modes())) * (_FINER if result is None else 1)

    def lay_out(model: Any, delay: Any, highest: Any) -> Grid:
        return grid_for(path.blocks(model), float(delay), float(highest), cells)

    def search(grid: Grid, responses: Any, highest: Any) -> Optimum:
        problem = Problem.of(grid, responses, distance, SPARED * (result is not None))
        return _best(problem, name, limit, is_limited=np.isfinite(highest))

    grid = _in_numpy(lay_out, Grid.blank(cells, dtype), model, delay, highest)
    responses = responses_of(path, *constant((model, params, delay)), grid.omega)
    found = _in_numpy(search, Optimum.blank(dtype), grid, responses, highest)
    gains, is_transformed = found.gains, is_staged(plant)
    if is_transformed:
        gains = _differentiable(found, path, model, params, delay, distance)
        if result is not None:
            gains = Gains(*(gain * jnp.where(result.converged, 1, np.nan) for gain in gains))

    numbers = gains._asdict() | {"_plant": model, "_delay": delay.astype(dtype)}
    known = {"kind": name, "max_sensitivity": limit, "_is_of_fit": result is not None}
    controller = Controller._of(**on_device(numbers), **known, _path=tuple(path), notices=())
    if is_transformed:
        return controller
    doubts = () if result is None else (*result.notices, *doubts_of(controller, result, dt))
    return controller._replace(notices=(*doubts, *remarks_on(controller, found, highest)))


def _as_number(name: str, value: Any, above: float, example: str) -> float:
    number = as_numbers(name, value)
    if is_traced(number) or number.ndim or not above < number < np.inf:
        raise ValueError(f"{name} is {value!r}. Pass one plain number above {above}, {example}.")
    return float(number)


def _timing(result: Result | None, dt: Any, max_crossover: Any) -> tuple[Any, Any]:
    """The controller's sampling period, and the highest crossover."""
    period, highest = np.zeros(()), np.full((), np.inf)
    if result is not None:
        # For a response, it is the period whose Nyquist frequency is the highest line. Some files
        # of earlier releases lack it, and then it is zero.
        recorded: Any = on_host(result._evidence.period)
        with np.errstate(divide="ignore"):
            period, highest = recorded * (not result._spectral), np.pi / recorded
    if dt is not None:
        is_zero = not is_traced(dt) and np.array_equal(dt, 0)
        period = np.asarray(0.0 if is_zero else _as_number("dt", dt, 0, "or 0 for no delay"))
    if max_crossover is not None:
        asked = _as_number("max_crossover", max_crossover, 0, "in rad per time unit")
        highest = namespace(highest).minimum(highest, asked)
    return period, highest


def _in_numpy(function: Callable[..., Any], blank: Any, *arguments: Any) -> Any:
    """Its output has the shapes of `blank`. Under a transform, a refusal gives that with NaN."""

    def call(*arguments: Any) -> Any:
        return jax.tree.map(
            lambda x, like: np.asarray(x, like.dtype), function(*on_host(arguments)), blank
        )

    def call_or_blank(*arguments: Any) -> Any:
        try:
            return call(*arguments)
        except ValueError:
            return jax.tree.map(lambda x: x + np.nan if x.dtype.kind == "f" else x, blank)

    if not is_staged(arguments):
        return call(*arguments)
    return jax.pure_callback(
        call_or_blank, blank, *lax.stop_gradient(arguments), vmap_method="sequential"
    )


def _best(problem: Problem, kind: str, limit: float, is_limited: bool) -> Optimum:
    if (found := optimum(problem, kind == "PID")) is None:
        remedies = [Message('kind="PID"', "--tune pid")] * (kind == "PI")
        remedies.append(Message(f"a higher {setting('max_sensitivity')}"))
        remedies += [Message("a longer or less noisy record")] * bool(problem.spared)
        models = f" on {ALLOWED_MODELS}" * bool(problem.spared)
        raise ValueError(
            f"No {kind} controller was found that is stable and keeps the peak sensitivity within "
            f"{limit:g}{models}. Try " + joined(remedies, ", or ") + "."
        )
    if not is_limited and problem.is_endless(found.gains):
        raise ValueError(
            f"Nothing bounds the gain: this model has too little lag to limit a {kind} controller. "
            "Give it the delay that the real plant has, or pass dt= or max_crossover=."
        )
    return found


def _differentiable(
    found: Optimum, path: Path, model: Any, params: Any, delay: Any, distance: float
) -> Gains:
    def response(plant: Any, omega: Any) -> Array:
        own = model if params is None else model.with_params(jnp.asarray(params)[plant])
        return path.response(own, delay, omega)

    return following(found, jax.vmap(response)(found.plant, found.omega), distance)
