"""A description that tells one study from another, for checkpoints and between hosts."""

import hashlib
import json
from collections.abc import Callable, Iterator
from dataclasses import asdict
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jax.tree_util import Partial

from jaxbcd._base.threads import is_partitionable
from jaxbcd._fitting.paths import output_tasks
from jaxbcd._fitting.task import posed
from jaxbcd._models.any_model import LinearModel
from jaxbcd._models.modal_model import ModalModel
from jaxbcd._models.physical import Physical
from jaxbcd._models.state_space import StateSpace
from jaxbcd._monte_carlo.design import Design, drawing, recorded
from jaxbcd._records.measurements import has_reference
from jaxbcd._solvers import Optax
from jaxbcd.signals._source import BuiltIn


def describe(design: Design) -> dict[str, Any]:
    """All that the runs depend on, as JSON values under the names of the arguments."""
    lower, upper, kept = (np.asarray(side).tolist() for side in design.task.constraints or [()] * 3)
    description = {
        "key": [str(jax.random.key_impl(design.key)), jax.random.key_data(design.key).tolist()],
        "jax_threefry_partitionable": is_partitionable(),
        "system": _model(design.system),
        "start": {**_model(design.task.start), "searched": design.plan.searches},
        "samples": design.sizes,
        "dt": design.dt,
        "noise_std": design.noise_std,
        "solver": _solver(design),
        "u": [_source(source, design) for source in design.inputs],
        "noise": _source(design.noise, design),
        "hold": design.hold,
        "offset": design.plan.offset,
        "drift": design.plan.trend > 1,
        "robust": design.plan.robust,
        "stable": design.plan.stable,
        "noise_model": "auto" if design.plan.chooses_noise else design.plan.noise,
        "controller": design.loop and [part.round(9).tolist() for part in design.loop],
        "use_reference": has_reference(design.task.records),
        "initial_state": design.plan.initial_state,
        "standard_errors": design.standard_errors,
        # As text, because JSON has no infinity.
        "fixed or bounds": [list(map(str, lower)), list(map(str, upper)), kept],
        "precision": [design.dtype.name, jax.dtypes.canonicalize_dtype(float).name],
    }
    return dict(json.loads(json.dumps(description)))


def require_agreement(description: dict[str, Any]) -> None:
    """Refuse hosts that were given different studies. All of them must call this."""
    digests = [list(bytes.fromhex(_digest(json.dumps(v).encode()))) for v in description.values()]
    everyone = multihost_utils.process_allgather(np.array(digests, np.int32))
    differs = (everyone != everyone[0]).any(axis=(0, 2))
    if names := [name for name, bad in zip(description, differs, strict=True) if bad]:
        raise ValueError(
            f"The hosts differ in {', '.join(names)}. Call monte_carlo with the same arguments "
            "on each; it divides the runs among them."
        )


def _model(model: LinearModel) -> dict[str, Any]:
    if isinstance(model, StateSpace | Physical):
        physics = getattr(model, "_physics", None)
        # As text, because JSON has no infinity.
        numbers = [str(np.asarray(leaf).tolist()) for leaf in jax.tree.leaves(model)]
        return {
            "names": model.param_names,
            "numbers": numbers,
            "function": physics and physics.digest,
        }
    if isinstance(model, ModalModel):
        return {**asdict(model.structure), "params": np.asarray(model.params).tolist()}
    blocks = [
        [*(np.asarray(part).tolist() for part in (b.num, b.den, b.delay)), b.delay_range]
        for b in model.blocks
    ]
    return {"blocks": blocks, "inputs": model.inputs} | (
        {"outputs": model.outputs} if model.outputs else {}
    )


def _solver(design: Design) -> Any:
    solver = design.plan.solver
    if isinstance(solver, Optax):
        # Of the optimiser alone, so that a checkpoint outlives changes to this library.
        origin = jax.ShapeDtypeStruct(design.free.shape, design.dtype)
        if not design.reports_modes:
            origin = jax.eval_shape(
                lambda task: posed(design.plan, task).x, output_tasks(design.task)[0]
            )
        return ["Optax", solver.steps, solver.tol, _program(partial(_update, solver), origin)]
    return [type(solver).__name__, asdict(solver)]


def _update(solver: Optax, origin: Any) -> Any:
    """The first state of the optimiser, and the update that follows, on a stand-in for the cost."""
    import optax

    optimizer = optax.with_extra_args_support(solver.optimizer)
    state = optimizer.init(origin)
    cost = {"value": origin.sum(), "grad": origin, "value_fn": jnp.sum}
    return state, optimizer.update(origin, state, origin, **cost)


def _source(source: Partial, design: Design) -> Any:
    if isinstance(source.func, BuiltIn):
        return repr(source.func)
    if source.func is recorded:
        return _digest(source.args[0].tobytes())
    # The program shows a difference that few draws have, and a draw shows what a callback does.
    draws = [drawing(source, size, design.dt) for size in design.sizes]
    sample = np.asarray(jax.jit(draws[0])(design.key), np.float32)
    return [_digest(sample.tobytes()), *(_program(draw, design.key) for draw in draws)]


def _program(function: Callable[[Any], Any], argument: Any) -> str:
    """A digest of what a function computes, with the constants that it closes over."""
    traced = jax.jit(function).trace(argument)
    # Newer JAX passes large constants as arguments, so the text does not show them.
    constants = (_digest(_as_bytes(constant)) for constant in _constants(traced.jaxpr))
    return _digest("".join([traced.lower().as_text(), *constants]).encode())


def _constants(node: Any) -> Iterator[Any]:
    """The constants of a traced program, and of the programs inside it."""
    if isinstance(node, Literal):
        yield node.val
    elif isinstance(node, list | tuple):
        for part in node:
            yield from _constants(part)
    elif isinstance(node, Jaxpr | ClosedJaxpr):
        yield from getattr(node, "consts", ())
        program = getattr(node, "jaxpr", node)
        parts = [[*step.invars, *step.params.values()] for step in program.eqns]
        yield from _constants([*parts, program.outvars])


def _as_bytes(constant: Any) -> bytes:
    if jax.dtypes.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key):
        constant = jax.random.key_data(constant)
    return np.asarray(constant).tobytes()


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
