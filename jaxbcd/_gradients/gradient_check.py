"""The gradient of the cost by each method, side by side."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbcd._base.arrays import as_count, is_traced
from jaxbcd._base.compiling import compiled
from jaxbcd._filters import Channels, outputs, respond
from jaxbcd._models.model import Model, TransferFunction, as_model, require_one_output
from jaxbcd._objective import (
    InitialState,
    Problem,
    Record,
    check_options,
    normal_equations,
    pose,
    residual,
    settled,
    trend_terms,
)
from jaxbcd._objective.cost import analytic_gradient, cost
from jaxbcd._objective.sensitivity import as_blocks, gradient_channels, powers_of_a
from jaxbcd._records.data import Data, as_records

Vector = Float[np.ndarray, " parameters"]


@dataclass(frozen=True, eq=False, repr=False)
class GradientComparison:
    """What `compare_gradients` found. Printing it gives a table.

    The keys are `"analytic"`, `"forward"`, `"reverse"`, `"differences"` and `"filtered twice"`.
    The last is a mistake and not a method, so it is not timed.

    Attributes:
        names: The parameters, in the order of each array.
        gradients: The gradient of `cost` in `model.params`.
        errors: The distance of each entry from the analytic one, relative to it. Near a minimum,
            where that vanishes, it is relative to the gradient that noise alone would give.
        seconds: The shortest time of one gradient.
        compile_seconds: How much longer the first took; near zero if it was compiled earlier.
    """

    names: tuple[str, ...]
    gradients: dict[str, Vector]
    errors: dict[str, Vector]
    seconds: dict[str, float]
    compile_seconds: dict[str, float]

    def __repr__(self) -> str:
        others = [method for method in self.errors if method != "analytic"]
        rows = [["", "gradient", *["error"] * len(others)], ["", "analytic", *others]]
        for index, name in enumerate(self.names):
            errors = (f"{self.errors[method][index]:.1e}" for method in others)
            rows.append([name, f"{self.gradients['analytic'][index]:.8g}", *errors])
        rows.append(["run, ms", *(f"{1e3 * value:.3g}" for value in self.seconds.values())])
        rows.append(["compile, s", *(f"{value:.2f}" for value in self.compile_seconds.values())])
        return "\n".join(f"{row[0]:<11}" + "".join(f"{c:>16}" for c in row[1:]) for row in rows)


def compare_gradients(
    model: Model | TransferFunction,
    data: Data | Sequence[Data],
    *,
    offset: bool = False,
    initial_state: InitialState = "zero",
    repeats: int = 5,
) -> GradientComparison:
    """The gradient of `cost` in closed form, by both modes of autodiff and by central differences.

    It also shows what comes of making pʲB/A² u by filtering the sampled model output with pʲ/A.
    That treats the output as held between samples, and is not the gradient of the cost.

    Args:
        model: Where to take the gradient.
        data: A record, or a list of records.
        offset: As in `cost`.
        initial_state: As in `cost`.
        repeats: How often to time each method.
    """
    model, records = as_model(model), as_records(data)
    check_options(model, records, initial_state)
    require_one_output(model, "compare_gradients")
    trend_terms(offset, False)
    repeats = as_count("repeats", repeats, 1)
    if is_traced(model, records):
        raise ValueError("compare_gradients takes timings. Call it outside jit, vmap and grad.")
    params = np.asarray(model.params, np.result_type(*(record.y.dtype for record in records)))
    if params.ndim != 1:
        raise ValueError("model is a batch of models. Compare the gradients of one at a time.")
    arguments = (model, records, bool(offset), initial_state)
    steps, noise, excess = jax.device_get(_yardsticks(*arguments))
    if not np.isfinite([steps, noise, excess]).all():
        raise ValueError(
            "The response of the model is not finite on these data. Pass a stable model, "
            "and check its parameters and the data for NaN."
        )

    def evaluate(method: str, at: Vector = params) -> Vector:
        return np.array(_evaluate(method, at, *arguments))

    methods: dict[str, Callable[[], Vector]] = {
        method: partial(evaluate, method) for method in ("analytic", "forward", "reverse")
    }
    methods["differences"] = partial(_central_differences, partial(evaluate, "cost"), params, steps)
    gradients, seconds, compile_seconds = {}, {}, {}
    for method, run in methods.items():
        gradients[method], first = _timed(run)
        seconds[method] = min(_timed(run)[1] for _ in range(repeats))
        compile_seconds[method] = max(first - seconds[method], 0.0)
    exact = gradients["analytic"]
    gradients["filtered twice"] = exact + excess
    size = np.maximum(np.abs(exact), noise)
    errors = {
        method: np.abs(gradient - exact) / np.where(size > 0, size, 1)
        for method, gradient in gradients.items()
    }
    return GradientComparison(model.param_names, gradients, errors, seconds, compile_seconds)


def _timed(run: Callable[[], Vector]) -> tuple[Vector, float]:
    begun = time.perf_counter()
    return run(), time.perf_counter() - begun


def _central_differences(
    function: Callable[[Vector], np.ndarray], params: Vector, steps: Vector
) -> Vector:
    above, below = params + np.diag(steps), params - np.diag(steps)
    rises = [function(high) - function(low) for high, low in zip(above, below, strict=True)]
    return np.array(rises) / np.diag(above - below)


@compiled(0, 4, 5)
def _evaluate(
    method: str,
    params: Vector,
    model: Model,
    records: tuple[Data, ...],
    offset: bool,
    initial_state: InitialState,
) -> Array:
    function = analytic_gradient if method == "analytic" else cost

    def at(params: Vector) -> Array:
        return function(
            model.with_params(params), records, offset=offset, initial_state=initial_state
        )

    return {"forward": jax.jacfwd(at), "reverse": jax.grad(at)}.get(method, at)(params)


@compiled(2, 3)
def _yardsticks(
    model: Model, records: tuple[Data, ...], offset: bool, initial_state: InitialState
) -> tuple[Array, Array, Array]:
    """For each parameter: a step for differences, the gradient of noise, and the mistake's size."""
    problem, units = pose(model, records, int(offset), initial_state)
    layout, x = problem.layout, units.vector(model)
    x = settled(problem, x, units.limits(problem, x).free)
    normal, eps = normal_equations(problem, x), jnp.finfo(x.dtype).eps
    # A step is a share of the change that would double the output, so units do not matter.
    doubling = jnp.sqrt((problem.energy + normal.error) / normal.weight)
    most = layout.join(jnp.abs(layout.split(x).a), np.inf, 1, np.inf, np.inf)
    reach = jnp.where(most > 0, jnp.fmin(doubling, most), doubling)
    steps = eps ** (1 / 3) * jnp.where((reach > 0) & (reach < np.inf), reach, 1)
    noise = jnp.sqrt(normal.weight * (normal.error + eps**0.5 * problem.energy) / problem.count)
    excess = layout.join(problem.total(partial(_excess_of_twice, problem, x)), 0, 0, 0, 0)
    factor, places = 2 * units.output**2 / problem.count / units.scale, np.array(units.places)
    return (steps * units.scale)[places], (factor * noise)[places], (-factor * excess)[places]


def _excess_of_twice(
    problem: Problem, x: Float[Array, " unknowns"], record: Record
) -> Float[Array, "blocks poles"]:
    """What filtering the sampled output of each block adds to Σφ̂e."""
    blocks = as_blocks(problem, problem.parts(x, record))
    inputs, by_a = record.u[np.array(problem.columns)], Channels(-powers_of_a(problem, x.dtype))
    once = respond(blocks, gradient_channels(problem, blocks), inputs, record.clock)
    sampled = outputs(blocks, inputs, record.clock)
    twice = respond(blocks._replace(delay=None), by_a, sampled, record.clock)
    return jnp.sum((twice - once[:, : problem.layout.poles]) * residual(problem, x, record), axis=2)
