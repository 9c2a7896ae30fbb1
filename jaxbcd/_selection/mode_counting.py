"""Modal models with one more mode each, all from the programs of one or two capacities."""

from collections.abc import Iterator
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbcd._base.arrays import on_device, on_host
from jaxbcd._fitting.planning import plan_fit
from jaxbcd._fitting.task import posed
from jaxbcd._models.model import Model
from jaxbcd._models.structure import Structure
from jaxbcd._models.transfer_function import TransferFunction
from jaxbcd._objective import InitialState, Known, predict, unknowns_of
from jaxbcd._records.measurements import Records, are_responses, observed_samples, time_scales
from jaxbcd._selection.channels import Channels
from jaxbcd._start import Placement, Pursuit

# A capacity of this many modes on an input is tried first, since empty places cost time too.
_FIRST_CAPACITY = 8
_REVISITS = 4
# A mode that removes this share of Σe² stands out, and needs no second thoughts.
_CLEAR_GAIN = 0.04


class Stage(NamedTuple):
    """The best model of one size, with its V, its count of unknowns and its outputs."""

    model: Model
    capacity: Structure
    cost: float
    unknowns: int
    outputs: list[Float[Array, " samples"]]


def growing_models(
    records: Records,
    channels: Channels,
    most: int,
    zeros: int,
    trend: int,
    initial_state: InitialState,
    stable: bool,
) -> Iterator[Stage]:
    """Models of 1, 2, 3 … modes, until an input has `most` or the samples allow no more."""
    per_mode = 4 + 2 * len(records) * (initial_state == "estimate")
    most = max(1, min(most, observed_samples(records) // (5 * per_mode * len(channels.known))))
    smaller = None
    for size in sorted({min(most, _FIRST_CAPACITY), most}):
        capacity = channels.with_modes(size, zeros)
        options: dict[str, Any] = {
            "offset": trend > 0,
            "drift": trend > 1,
            "initial_state": initial_state,
            "stable": stable,
            "fixed": None,
            "bounds": None,
        }
        plan, task = plan_fit(
            records, capacity.orders, inputs=capacity.inputs, solver=None, **options
        )
        task = on_host(task)
        with np.errstate(all="ignore"):
            problem, units, x, limits = posed(plan, task)
            pursuit = Pursuit(problem, limits, capacity.orders)
        is_mode = np.array([order.poles > 0 for order in capacity.orders])
        found = pursuit.empty(x)
        if smaller is None:
            found.placed[:] = ~is_mode
        else:
            slots: Any = np.array(smaller[0].slots_in(capacity))
            found.x[unknowns_of(problem.layout, slots)] = smaller[1].x
            found.placed[slots], found.energy[slots] = smaller[1].placed, smaller[1].energy
        while np.bincount(capacity.inputs, found.placed & is_mode).max() < size:
            with np.errstate(all="ignore"):
                found = _with_one_more(pursuit, found)
                model = _placed_only(task.start._with_params(units.params(found.x)), found.placed)
            states = sum(block.order._degree for block in model.blocks) * bool(
                problem.layout.states
            )
            if problem.is_spectral:
                outputs = predict(model, records, 0, initial_state, Known(), None)
            else:
                baselines = [0.0] * len(records) if units.baselines is None else units.baselines
                rows = zip(pursuit.outputs(found), records, baselines, strict=True)
                outputs = [units.output * y[-len(data) :] + base for y, data, base in rows]
            yield Stage(
                model,
                capacity,
                float(found.error * units.output**2 / problem.count),
                len(model.param_names) + len(records) * (states + trend),
                outputs,
            )
        smaller = capacity, found


def _with_one_more(pursuit: Pursuit, found: Placement) -> Placement:
    if found.placed.sum() >= _FIRST_CAPACITY:
        hasty = pursuit.grown(found, 1, 0, True)
        if hasty.error < (1 - _CLEAR_GAIN) * found.error:
            return hasty
    return pursuit.grown(found, 1, _REVISITS)


def are_resolved(model: Model, records: Records) -> bool:
    """Whether the resonances on each input are a line of the longest spectrum or more apart."""
    if are_responses(records):
        return True
    spacing = 2 * np.pi / float(time_scales(records)[1])
    resonances = [
        (column, pole)
        for block, column in zip(model.blocks, model.inputs, strict=True)
        for pole in np.roots(np.nan_to_num(np.asarray(block.den)))
        if pole.imag > 0
    ]
    return all(i != j or abs(p - q) >= spacing for (i, p), (j, q) in combinations(resonances, 2))


def _placed_only(whole: Model, placed: Bool[Array, " blocks"]) -> Model:
    """The placed blocks, by input and then by frequency."""

    def slowest_first(index: int) -> tuple[int, float]:
        block = whole.blocks[index]
        return whole.inputs[index], -float(block.den[0]) if block.order.poles else -np.inf

    blocks: dict[int, TransferFunction] = {}
    for index in sorted(np.flatnonzero(placed).tolist(), key=slowest_first):
        blocks[index] = whole.blocks[index]
    for index, empty in enumerate(whole.blocks):
        modes = [i for i in blocks if whole.inputs[i] == whole.inputs[index]]
        # An empty place may hold its input's direct term, which a mode then takes over.
        if not placed[index] and len(empty.num) == 3 and modes and blocks[modes[-1]].order.poles:
            last = blocks[modes[-1]]
            blocks[modes[-1]] = last._replace(num=np.polyadd(last.num, empty.num[-1] * last.den))
    return on_device(Model(blocks.values(), [whole.inputs[index] for index in blocks]))
