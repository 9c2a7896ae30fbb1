"""`tune`: from a model or a fit to the settings of a controller.

The search runs in NumPy, which compiles nothing. Under a transform JAX calls back to it, and the
derivative comes from the conditions that the optimum meets.
"""

from collections.abc import Callable, Iterator
from statistics import NormalDist
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxbcd._base.arrays import as_numbers, is_traced, namespace, on_device, on_host
from jaxbcd._base.compiling import compiled, is_staged
from jaxbcd._base.messages import Message, joined, option, setting
from jaxbcd._models.modal_model import as_any_model
from jaxbcd._models.transfer_function import TransferFunction
from jaxbcd._results.result import Result
from jaxbcd._results.status import Status
from jaxbcd._results.uncertainty import drawn_params
from jaxbcd._tuning.controller import Controller
from jaxbcd._tuning.derivative import following
from jaxbcd._tuning.loop import Gains, Rule
from jaxbcd._tuning.optimum import Optimum, optimum
from jaxbcd._tuning.path import Grid, Path, grid_for
from jaxbcd._tuning.problem import Problem
from jaxbcd._tuning.wording import ALLOWED_MODELS

# Of this many models, so many may break the limit. The 50 that make 5 % are cut by 1.6 binomial
# standard deviations, so that luck of the draw seldom leaves the true share above 5 %.
_DRAWS, _SPARED = 1000, 39
# The cells of the grid, and those added for each mode. One model alone can afford more.
_CELLS, _CELLS_A_MODE, _FINER = 400, 50, 5
# The search keeps L this much further from −1, which covers what its parabolas miss.
_INSIDE = 1e-4
# A loop with no delay of its own is limited by its sampling once it crosses over at a tenth of the
# Nyquist frequency, the usual rule for choosing a sampling rate.
_NEAR_NYQUIST = 0.1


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
    delay, params = on_host(period) / 2, None if result is None else _allowed_params(result)
    distance = min(1 / limit + _INSIDE, (1 + 1 / limit) / 2)
    cells = (_CELLS + _CELLS_A_MODE * len(model.modes())) * (_FINER if result is None else 1)

    def lay_out(model: Any, delay: Any, highest: Any) -> Grid:
        return grid_for(path.blocks(model), float(delay), float(highest), cells)

    def search(grid: Grid, responses: Any, highest: Any) -> Optimum:
        problem = Problem.of(grid, responses, distance, _SPARED * (result is not None))
        return _best(problem, name, limit, is_limited=np.isfinite(highest))

    zero, index, is_staging = np.zeros((), dtype), np.zeros((), np.int32), is_staged(plant)
    held = lax.stop_gradient((model, params, delay)) if is_staging else (model, params, delay)
    blank = Grid(np.zeros(2 * cells + 1, dtype), zero, zero, np.zeros(2, dtype), index, index)
    grid = _on_host(lay_out, blank, held[0], held[2], highest)
    three, flags = np.zeros(3, np.int32), np.zeros(3, bool)
    nothing = Optimum(Gains(zero, zero, zero), three, three, np.zeros((3, 3), dtype), flags, flags)
    found = _on_host(search, nothing, grid, _responses(path, *held, grid.omega), highest)
    gains = found.gains
    if is_staging:
        gains = _differentiable(found, path, model, params, delay, distance)
        if result is not None:
            gains = Gains(*(gain * jnp.where(result.converged, 1, np.nan) for gain in gains))

    numbers = gains._asdict() | {"_plant": model, "_delay": delay + zero}
    known = {"kind": name, "max_sensitivity": limit, "_is_of_fit": result is not None}
    controller = Controller._of(**on_device(numbers), **known, _path=tuple(path), notices=())
    if is_staging:
        return controller
    doubts = () if result is None else (*result.notices, *_doubts(controller, result, dt))
    return controller._replace(notices=(*doubts, *_remarks(controller, found, highest)))


def _as_number(name: str, value: Any, above: float, example: str) -> float:
    number = as_numbers(name, value)
    if is_traced(number) or number.ndim or not above < number < np.inf:
        raise ValueError(f"{name} is {value!r}. Pass one plain number above {above}, {example}.")
    return float(number)


def _timing(result: Result | None, dt: Any, max_crossover: Any) -> tuple[Any, Any]:
    """The controller's sampling period, and the highest crossover."""
    period, highest = np.zeros(()), np.full((), np.inf)
    # For a response, the period is that whose Nyquist frequency is the highest line.
    if result is not None and (recorded := _recorded_period(result)) is not None:
        period, highest = recorded * (not result._spectral), np.pi / recorded
    if dt is not None:
        is_zero = not is_traced(dt) and np.array_equal(dt, 0)
        period = np.asarray(0.0 if is_zero else _as_number("dt", dt, 0, "or 0 for no delay"))
    if max_crossover is not None:
        asked = _as_number("max_crossover", max_crossover, 0, "in rad per time unit")
        highest = namespace(highest).minimum(highest, asked)
    return period, highest


def _recorded_period(result: Result) -> Any:
    """None for a result that does not keep it."""
    return on_host(getattr(result._evidence, "period", None))


def _allowed_params(result: Result) -> Float[Array, "draws+1 parameters"]:
    """Those of the fit, and then draws, which are the same in every call."""
    if isinstance(status := result.status, Status) and status != Status.CONVERGED:
        raise ValueError(
            f"The fit has not converged ({status}), so no controller is tuned to it. "
            + status.message
        )
    # A Latin hypercube: each parameter takes every quantile once, which lessens the luck.
    quantiles = [NormalDist().inv_cdf((draw + 0.5) / _DRAWS) for draw in range(_DRAWS)]
    shuffled = np.random.default_rng(0).permuted(
        np.tile(quantiles, (len(result.params), 1)), axis=1
    )
    normal: Any = np.pad(shuffled.T, ((1, 0), (0, 0)))
    return drawn_params(result, normal.astype(result.params.dtype))


def _responses(
    path: Path, model: Any, params: Any, delay: Any, omega: Any
) -> Complex[Array, "plants frequencies"]:
    if params is None:
        return path.response(model, delay, omega)[None]

    def is_block(node: Any) -> bool:
        return isinstance(node, TransferFunction)

    def alike(node: Any) -> Any:
        """The range of a delay is static, and each would compile a program of its own."""
        return node._replace(delay_range=(0, 1)) if is_block(node) and node.delay_range else node

    return _drawn_responses(
        path, jax.tree.map(alike, model, is_leaf=is_block), params, delay, omega
    )


@compiled(0, to_host=True)
def _drawn_responses(path: Path, model: Any, params: Array, delay: Array, omega: Array) -> Array:
    plain = lax.map(lambda row: path.response(model.with_params(row), 0, omega), params)
    return plain * jnp.exp(-1j * omega * delay)


def _on_host(function: Callable[..., Any], blank: Any, *arguments: Any) -> Any:
    """Call it in NumPy's float64. Under a transform a refusal gives `blank`, filled with NaN."""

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
        raise ValueError(
            f"No {kind} controller was found that is stable and keeps the peak sensitivity within "
            + f"{limit:g}{f' on {ALLOWED_MODELS}' * bool(problem.spared)}. Try "
            + joined(
                [*remedies, *["a longer or less noisy record"] * bool(problem.spared)], ", or "
            )
            + "."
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


def _doubts(controller: Controller, result: Result, dt: Any) -> Iterator[str]:
    """Where the loop relies on something that the fit did not measure."""
    crossover, recorded = controller.margins.crossover, _recorded_period(result)
    period = max(recorded or 0, 2 * float(controller._delay))
    if recorded is None:
        if dt is None:
            yield (
                "This result does not keep its sampling period or its band, so the tuning allows "
                "for neither. Pass dt= and max_crossover=."
            )
    elif result._spectral:
        if crossover < (lowest := 2 * np.pi / float(result._evidence.duration)):
            yield (
                f"The loop crosses over at {crossover:.3g} rad per time unit, and the response was "
                f"measured only from {lowest:.3g}. Measure lower frequencies to confirm it."
            )
    elif not _has_delay(controller) and crossover * period > _NEAR_NYQUIST * np.pi:
        yield Message(
            "The model has no delay, so little but the sampling limits the gain, and a lag that "
            "the fit left out could make this loop unstable. Fit a delay, whose error then counts, "
            f"or set {option('max_crossover')}."
        )


def _has_delay(controller: Controller) -> bool:
    is_estimated = any(name.startswith("delay[") for name in controller._plant.param_names)
    return is_estimated or any(block.delay for block in controller._blocks)


def _remarks(controller: Controller, found: Optimum, highest: Any) -> Iterator[str]:
    """What is unusual about the settings."""
    if (found.is_used & (found.rule == Rule.ROLLED_OFF)).any():
        yield f"The gain is held down to keep the crossover below {highest:.4g} rad per time unit."
    if found.gains.kp * found.gains.ki < 0:
        yield (
            "kp and ki have opposite signs, as a resonance can call for. Use the parallel form, "
            "since few controllers accept a negative integral time."
        )
    if controller.kind == "PID" and not found.gains.td:
        yield "A derivative term gains nothing on this plant, so it is zero."
