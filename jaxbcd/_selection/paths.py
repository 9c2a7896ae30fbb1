"""The automatic choice for several outputs in time: shared modes, or a model for each path."""

from dataclasses import replace

import numpy as np

from jaxbcd._base.arrays import on_device, on_host
from jaxbcd._models.model import Model
from jaxbcd._results.paths import joined_paths
from jaxbcd._selection.colour import is_white
from jaxbcd._selection.explanations import Family
from jaxbcd._selection.process import Stepwise
from jaxbcd._selection.pruning import RESONANT_DAMPING, SHARP_DAMPING
from jaxbcd._selection.ranking import Selection
from jaxbcd._selection.search import Search


def choose_paths(search: Search, family: Family) -> Selection | None:
    """The choice for each output by itself, put together; or None as soon as an output rings."""
    each = []
    for output in range(search.criterion.records[0]._shape[0]):
        search.progress(f"Output {output}")
        own = search.of_output(output, len(family.known.known))
        if _rings_sharply(own, family):
            return None
        each.append(Stepwise(own, family))
        best = each[-1].explore()
        may_miss_modes = best.damping < RESONANT_DAMPING and not is_white(best.residuals)
        if best.damping < SHARP_DAMPING or (may_miss_modes and not each[-1].finish().is_adequate):
            return None
    each = _under_common_conditions(each)
    parts = [stepwise.search.selection(stepwise.settle()) for stepwise in each]
    results = on_host([part.best for part in parts])
    blocks, inputs, outputs = zip(
        *(
            (block, column, output)
            for output, result in enumerate(results)
            for block, column in zip(result.model.blocks, result.model.inputs, strict=True)
        ),
        strict=True,
    )
    joined = joined_paths(on_host(Model(blocks, inputs, outputs)), results, weighs_itself=True)
    return Selection.of_paths(parts, on_device(joined))


def _rings_sharply(search: Search, family: Family) -> bool:
    """By a look at pairs of poles with no delay, which spares a structure the search for one."""
    prompt = Stepwise(replace(search, attempts=[]), replace(family, sought_delay=0.0))
    if not search.can_determine(family.structure(pair := prompt.family.general())):
        return False
    trial = prompt.searched(pair)
    if trial.damping >= SHARP_DAMPING:
        return False
    # A spare pair rings at some line of the noise, or imitates what a close fit leaves.
    best = prompt.descend(trial)
    plain = (other for other in prompt.tried.values() if other.damping >= RESONANT_DAMPING)
    return best.damping < SHARP_DAMPING and not any(prompt.is_close(t.attempt) for t in plain)


def _under_common_conditions(each: list[Stepwise]) -> list[Stepwise]:
    """A result has one way to start, and a drift in all outputs or none. The best in sum wins."""
    wanted = dict.fromkeys(stepwise.best.explanation.conditions for stepwise in each)

    def loss(free: Stepwise, held: Stepwise) -> float:
        before, after = free.criterion.scores([free.best.attempt, held.best.attempt])
        return after - before

    choices = [[stepwise.under(conditions) for stepwise in each] for conditions in wanted]
    return choices[np.argmin([sum(map(loss, each, held)) for held in choices])]
