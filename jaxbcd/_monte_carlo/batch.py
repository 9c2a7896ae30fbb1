"""One batch of runs on the local devices: draw, simulate and fit.

Drawing compiles apart from fitting, so that studies with other signals share the costly program.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxbcd._base.arrays import Numbers
from jaxbcd._base.compiling import compiled
from jaxbcd._base.cores import in_turn
from jaxbcd._filters import Hold
from jaxbcd._fitting.estimator import solve
from jaxbcd._fitting.paths import by_output
from jaxbcd._fitting.task import Plan, Task
from jaxbcd._models.model import Model
from jaxbcd._monte_carlo.design import Design, drawing, may_be_cut
from jaxbcd._monte_carlo.loop import ClosedLoop
from jaxbcd._records.data import Data
from jaxbcd._records.measurements import has_reference
from jaxbcd._solvers import BlockDescent

Signals = Float[Array, "batch length"]


class Outcome(NamedTuple):
    """What is kept of each run."""

    params: Float[Numbers, "*runs parameters"]
    std: Float[Numbers, "*runs parameters"]
    cost: Float[Numbers, " *runs"]
    status: Int[Numbers, " *runs"]
    iterations: Int[Numbers, " *runs"]


class _Settings(NamedTuple):
    hold: Hold
    with_std: bool
    with_reference: bool


def run_batch(
    design: Design, mesh: Mesh, size: int, key: PRNGKeyArray, indices: Int[Numbers, " batch"]
) -> Outcome:
    """The runs with these indices. A negative index marks an empty place, and those come last."""
    length, start, plan = design.lengths[size], design.task.start, design.plan
    columns = draw_inputs(design, mesh, size, key, indices)
    # The inputs have the streams from 1 on.
    streams = [0, *range(len(columns) + 1, len(columns) + design.system._shape[0])]
    noise = [_signals(design, mesh, size, key, indices, design.noise, n) for n in streams]
    system, driving, read = design.system, columns, columns
    if design.system._shape[0] == 1 and not (
        design.reports_modes or design.is_physical or design.loop
    ):
        system, driving = Model.miso(*system.blocks), [columns[i] for i in system.inputs]
        if isinstance(plan.solver, BlockDescent):
            plan = replace(plan, solver=plan.solver._as_sweeps(len(start.blocks), history=False))
            # A visit reads one input whatever the wiring, so all wirings can share one program.
            if not plan.searches and design.hold != "periodic":
                start, read = Model.miso(*start.blocks), [columns[i] for i in start.inputs]
    padding: Any = np.int32(length - size)
    task = design.task._replace(start=start, records=(), padding=padding)
    dt, noise_std = (np.array(value, design.dtype) for value in (design.dt, design.noise_std))
    loop = design.loop and jax.tree.map(lambda part: part.astype(design.dtype), design.loop)
    settings = _Settings(design.hold, design.standard_errors, has_reference(design.task.records))
    return _fit(
        mesh, settings, (loop or system, plan, task, dt, noise_std), indices, (driving, read, noise)
    )


def draw_inputs(
    design: Design, mesh: Mesh, size: int, key: PRNGKeyArray, indices: Int[Numbers, " batch"]
) -> list[Signals]:
    """Each column of u for these runs, padded in front."""
    return [
        _signals(design, mesh, size, key, indices, source, stream)
        for stream, source in enumerate(design.inputs, 1)
    ]


def _signals(
    design: Design,
    mesh: Mesh,
    size: int,
    key: PRNGKeyArray,
    indices: Int[Numbers, " batch"],
    source: Partial,
    stream: int,
) -> Signals:
    length = design.lengths[size]
    longest = max(other for other in design.sizes if design.lengths[other] == length)
    drawn = longest if may_be_cut(source) else size
    shared = (source, key, np.int32(size), np.int32(stream))
    return _draw(mesh, drawn, length, design.dt, design.dtype, shared, indices)


@compiled(0, 1, 2, 3, 4, on_one_core=True)
def _draw(
    mesh: Mesh, drawn: int, length: int, dt: float, dtype: np.dtype, shared: Any, indices: Numbers
) -> Signals:
    def one(shared: Any, index: Int[Array, ""]) -> Float[Array, " length"]:
        source, key, size, stream = shared
        for number in (size, index, stream):
            key = jax.random.fold_in(key, number)
        # XLA fuses nothing across a `cond`. Fused with the shift, a draw loses its vector code.
        draw = drawing(source, drawn, dt)
        signal = lax.cond(
            index >= 0, lambda: draw(key).astype(dtype), lambda: jnp.zeros(drawn, dtype)
        )
        return lax.dynamic_slice(jnp.pad(signal, (length, 0)), (size,), (length,))

    # Under vmap, the "rbg" generators draw the whole batch from its first key.
    takes_turns = _is_cpu(mesh) or "rbg" in str(jax.random.key_impl(shared[1]))
    return _over_runs(one, mesh, takes_turns)(shared, indices, indices)


@compiled(0, 1, on_one_core=True)
def _fit(mesh: Mesh, settings: _Settings, shared: Any, indices: Numbers, signals: Any) -> Outcome:
    hold, with_std, with_reference = settings

    def one(shared: tuple[Any, Plan, Task, Array, Array], signals: Any) -> Outcome:
        (system, plan, task, dt, noise_std), (driving, read, noises) = shared, signals
        noise = noise_std * (noises[0] if len(noises) == 1 else jnp.stack(noises, 1))
        if isinstance(system, ClosedLoop):
            reference = read[0] if with_reference else None
            data = Data(*system.respond(read[0], noise), dt, reference=reference)
        else:
            y = system.simulate(jnp.stack(driving, 1), dt, hold=hold) + noise
            data = Data(jnp.stack(read, 1), y, dt, hold=hold)
        result = by_output(lambda *part: solve(*part)[0], plan, task._replace(records=(data,)))
        rest = result.cost, result._status, result.iterations
        if result._is_separable:
            modes: Any = result.modes()
            errors = jnp.append(modes.frequency_std, modes.damping_std)
            std = errors if with_std else jnp.full_like(errors, jnp.nan)
            return Outcome(jnp.append(modes.frequency, modes.damping), std, *rest)
        # The compiler leaves out the work for what is not returned.
        lower, upper = task.constraints.on(task.start)
        std = result.std if with_std else jnp.where(lower < upper, jnp.nan, 0).astype(dt.dtype)
        return Outcome(result.params, std, *rest)

    return _over_runs(one, mesh, _is_cpu(mesh))(shared, indices, signals)


def _is_cpu(mesh: Mesh) -> bool:
    return mesh.devices.flat[0].platform == "cpu"


def _over_runs(function: Callable[[Any, Any], Any], mesh: Mesh, takes_turns: bool) -> Any:
    """Map `function(shared, row)` over rows, which the devices divide among them.

    In turn, as suits a CPU, a run stays in cache and empty places cost nothing.
    """
    function = jax.jit(function)

    def on_device(shared: Any, indices: Array, rows: Any) -> Any:
        if not takes_turns:
            return jax.vmap(function, (None, 0))(shared, rows)
        return in_turn(partial(function, shared), jnp.sum(indices >= 0), rows)

    split = PartitionSpec(*mesh.axis_names)
    specs = (PartitionSpec(), split, split)
    return jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
