"""Checking the arguments of a fit, and sorting them into a plan and a task."""

import functools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from jaxbcd._base.arrays import float_type, is_traced
from jaxbcd._fitting.combinations import check_combination
from jaxbcd._fitting.noise import NoiseOrders, as_noise_orders
from jaxbcd._fitting.paths import output_tasks
from jaxbcd._fitting.physical import with_longest_delay
from jaxbcd._fitting.task import Plan, Task
from jaxbcd._models.any_model import as_any_model
from jaxbcd._models.modal import Modal
from jaxbcd._models.modal_model import AnyModel, ModalModel
from jaxbcd._models.model import Model, TransferFunction
from jaxbcd._models.order import Order, Orders, as_orders
from jaxbcd._models.physical import NOT_STORED, Physical
from jaxbcd._models.state_space import StateSpace
from jaxbcd._objective import InitialState, check_options, is_separable, trend_terms
from jaxbcd._objective.constraints import Bounds, Constraints, Fixed, as_constraints, named_places
from jaxbcd._records.measurements import (
    Measured,
    Records,
    are_responses,
    as_measurements,
    has_reference,
    observed_samples,
)
from jaxbcd._solvers import BlockDescent, Joint, JointWithFallback, Solver

# Well above real use. Beyond them a fit would take hours, or have no digits left.
MOST_POLES = 24
MOST_BLOCKS = 200


Start = Model | ModalModel | TransferFunction | Orders | Modal | Physical


def plan_fit(
    data: Measured,
    model_or_orders: Start,
    *,
    inputs: Iterable[int] | None,
    solver: Solver | None,
    offset: bool,
    initial_state: InitialState,
    fixed: Fixed | None,
    bounds: Bounds | None,
    outputs: Iterable[int] | None = None,
    derivative: Literal["implicit", "unrolled"] = "implicit",
    drift: bool = False,
    robust: bool = False,
    stable: bool = True,
    noise: NoiseOrders = None,
) -> tuple[Plan, Task]:
    """The arguments are those of `fit`."""
    records = as_measurements(data)
    # It is read more than once.
    fixed = list(fixed) if isinstance(fixed, Iterator) else fixed
    searches = not isinstance(model_or_orders, Model | ModalModel | TransferFunction)
    searches = model_or_orders._searches if isinstance(model_or_orders, Physical) else searches
    start = _as_start(model_or_orders, inputs, outputs, *records[0]._shape)
    if solver is not None and not isinstance(solver, Solver):
        raise ValueError(f"solver is {solver!r}. Pass Joint(), BlockDescent() or Optax(optimizer).")
    if derivative not in ("implicit", "unrolled"):
        raise ValueError(f'derivative is {derivative!r}. Use "implicit" or "unrolled".')
    if not isinstance(robust, bool | np.bool_):
        raise ValueError(f"robust is {robust!r}. Pass True to leave outliers out of the fit.")
    if not isinstance(stable, bool | np.bool_):
        raise ValueError(f"stable is {stable!r}. Pass False to allow unstable poles.")
    trend = trend_terms(offset, drift)
    check_options(start, records, initial_state, trend)
    if not stable and not are_responses(records) and records[0].hold != "periodic":
        # Unstable modes run backwards, from a final state that nothing but the record can give.
        initial_state = "estimate"
    is_plain = noise is None and not has_reference(records) and not is_separable(start, records)
    falls_back = is_plain and not searches and not isinstance(start, Physical)
    plan = Plan(
        solver or (JointWithFallback() if falls_back else Joint()),
        trend,
        initial_state,
        bool(robust),
        searches,
        unrolled=derivative == "unrolled",
        several=isinstance(data, list | tuple),
        stable=bool(stable),
        noise=as_noise_orders(noise),
        chooses_noise=isinstance(noise, str),
    )
    check_combination(plan, start, records)
    if isinstance(start, ModalModel) and not (fixed or bounds):
        _check_count(start._params.size, 2 * (start.structure.modes or 0), records, plan)
        return plan, Task(start, records, None)
    constraints = as_constraints(start, fixed, bounds, _unvisited(solver, start), stable)
    if isinstance(start, Physical):
        return plan, _physical_task(plan, start, records, constraints)
    if is_separable(start, records):
        plan = replace(
            plan,
            limits_gains=bool(np.isin(named_places(start, fixed, bounds), start._places[1]).any()),
        )
    if searches and constraints.kept.any():
        raise ValueError(
            "Orders have no starting values to keep. Pass a starting model, or visit all blocks "
            'and give the values, as in fixed={"gain[0]": 2.0}.'
        )
    task = Task(start, records, constraints)
    for part in output_tasks(task):
        _check_determinable(part.start, part.records, part.constraints, plan)
    return plan, task


def _physical_task(plan: Plan, model: Physical, records: Records, constraints: Constraints) -> Task:
    if plan.searches and not is_traced(model._limits):
        low, high = model._ranges
        if len(ranged := np.flatnonzero(constraints.kept & np.isfinite(low) & (low < high))):
            name = model.param_names[ranged[0]]
            raise ValueError(
                f"{name!r} has a range, and no value to keep. "
                f"Give one, as in fixed={{{name!r}: 2.0}}."
            )
    # The outputs share one state, where `_check_count` gives each its own.
    _check_count(int(_free(constraints).sum()), model._states // model._shape[0], records, plan)
    if plan.initial_state == "estimate" and model._is_delayed:
        model = with_longest_delay(model, constraints)
    return Task(model, records, constraints)


def _free(constraints: Constraints) -> np.ndarray:
    free = ~np.asarray(constraints.kept)
    return (
        free if is_traced(constraints) else free & np.asarray(constraints.lower < constraints.upper)
    )


def _as_start(
    model_or_orders: Any,
    inputs: Iterable[int] | None,
    fed: Iterable[int] | None,
    outputs: int,
    columns: int,
) -> Any:
    """The starting model; for a structure, one that has it and arbitrary values."""
    if isinstance(model_or_orders, StateSpace):
        raise ValueError(
            "No record determines all the entries of a StateSpace. Name those to estimate with "
            "Physical(function, parameters), or start from model.to_blocks()."
        )
    if isinstance(physical := model_or_orders, Physical):
        if inputs is not None or fed is not None:
            raise ValueError("The function wires a physical model. Leave inputs= and outputs= out.")
        if physical._is_batch:
            raise ValueError("The start is a batch of models. Map over the batch with jax.vmap.")
        if physical._physics is None:
            raise ValueError(NOT_STORED)
        return physical
    if fed is not None and isinstance(model_or_orders, Modal | ModalModel):
        raise ValueError("Modes are shared by all outputs. Leave outputs= out, or pass orders.")
    if fed is not None and isinstance(model_or_orders, Model | TransferFunction):
        raise ValueError(
            "outputs= goes with orders. Wire a model as Model(blocks, inputs, outputs)."
        )
    if isinstance(model_or_orders, Modal | ModalModel) and inputs is not None:
        raise ValueError("Modes are shared by all inputs. Leave inputs= out, and cut u instead.")
    if isinstance(modal := model_or_orders, Modal):
        # More rigid-body modes than inputs or outputs have the response of that many.
        most = min(outputs, columns) if modal.rank == 1 else columns
        rigid = min(modal.rigid, most) if modal.rank == 1 else most * (modal.rigid > 0)
        modal = replace(modal, modes=modal.modes or 1, rigid=rigid)
        return ModalModel._blank(modal, outputs, columns, float_type())
    if isinstance(model_or_orders, Model | ModalModel | TransferFunction):
        if inputs is not None:
            raise ValueError("inputs= goes with orders. Wire a model as Model(blocks, inputs=...).")
        model = as_any_model(model_or_orders)
        if model._is_batch:
            raise ValueError("The start is a batch of models. Map over the batch with jax.vmap.")
        if isinstance(model, Model):
            _check_size([block.order for block in model.blocks])
        return model
    orders = as_orders(model_or_orders)
    _check_size(orders)
    if inputs is None and columns not in (1, len(orders)):
        raise ValueError(
            f"There are {len(orders)} orders for {columns} input columns. Give one order for each "
            "column, or say which column each block reads, as in inputs=[0, 0, 1]."
        )
    if inputs is None:
        inputs = [0] * len(orders) if columns == 1 else range(columns)
    rows = outputs if fed is None else 1
    return Model([_placeholder(order, rows, float_type()) for order in orders], inputs, fed)


@functools.lru_cache(256)
def _placeholder(order: Order, outputs: int, dtype: np.dtype) -> TransferFunction:
    limits = order._delay_range
    delay = order.delay if limits is None else sum(limits) / 2
    den = np.r_[np.poly([-1.0] * order.poles), [0] * order.integrators].astype(dtype)
    num = np.zeros((outputs, order.zeros + 1), dtype)
    return TransferFunction(num, den, delay, delay_range=limits)


def _check_size(orders: Sequence[Order]) -> None:
    degree = max(order._degree for order in orders)
    if len(orders) > MOST_BLOCKS or degree > MOST_POLES:
        raise ValueError(
            f"There are {len(orders)} block(s) of up to {degree} poles, and the limits are "
            f"{MOST_BLOCKS} blocks of {MOST_POLES}. Write a high order as a sum of modes."
        )


def _unvisited(solver: Solver | None, model: Any) -> set[int]:
    if not isinstance(solver, BlockDescent) or solver.blocks is None:
        return set()
    count = len(model.blocks)
    if max(solver.blocks) >= count:
        raise ValueError(
            f"The solver visits block {max(solver.blocks)}, but there are {count} blocks. "
            "Blocks are counted from 0."
        )
    return set(range(count)) - set(solver.blocks)


def _check_determinable(
    model: AnyModel, records: Records, constraints: Constraints, plan: Plan
) -> None:
    """Refuse what no values of the data could determine."""
    free = _free(constraints)
    if isinstance(model, ModalModel):
        _check_count(int(free.sum()), 2 * (model.structure.modes or 0), records, plan)
        return
    is_free = dict(zip(model.param_names, free, strict=True))
    direct: dict[tuple[int, Any], int] = {}
    for index, (block, column) in enumerate(zip(model.blocks, model.inputs, strict=True)):
        order = block.order
        # Different delays tell direct terms apart; a traced delay cannot be compared.
        delay = index if block._delayed and is_traced(block.delay) else order.delay
        biproper = order.zeros == order._degree and is_free.get(f"b{order.zeros}[{index}]", True)
        if biproper and (other := direct.setdefault((column, delay), index)) != index:
            raise ValueError(
                f"Blocks {other} and {index} are both biproper on input {column}, so their "
                "direct terms cannot be told apart. Give all but one fewer zeros than poles."
            )
    states = sum(block.order._degree for block in model.blocks)
    _check_count(int(free.sum()), states, records, plan)


def _check_count(parameters: int, states: int, records: Records, plan: Plan) -> None:
    own = states * (plan.initial_state == "estimate") + plan.trend
    unknowns = parameters + len(records) * records[0]._shape[0] * own + 2 * sum(plan.noise or ())
    samples = observed_samples(records)
    if are_responses(records) and samples < 2 * max(unknowns, 1):
        raise ValueError(
            f"There are {samples // 2} lines for {unknowns} parameters. "
            "Measure more lines, widen the band, or use lower orders."
        )
    if samples < max(unknowns, 1):
        raise ValueError(
            f"There are {samples} observed samples for {unknowns} parameters. "
            "Record more samples, or use lower orders."
        )
