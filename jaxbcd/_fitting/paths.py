"""Blocks that each feed one output: the model with one output, once for each."""

from collections.abc import Callable
from dataclasses import replace

import jax

from jaxbcd._fitting.task import Plan, Task
from jaxbcd._models.modal_model import has_paths
from jaxbcd._records.measurements import of_output, weighs_itself
from jaxbcd._results.paths import joined_paths
from jaxbcd._results.result import Result
from jaxbcd._solvers import BlockDescent


def by_output(fit: Callable[[Plan, Task], Result], plan: Plan, task: Task) -> Result:
    """`fit` the task whole, or each output apart if they share no block."""
    if not has_paths(task.start):
        return fit(plan, task)
    if isinstance(plan.solver, BlockDescent):
        # The constraints already hold the blocks that are not to be visited.
        plan = replace(plan, solver=replace(plan.solver, blocks=None))
    parts = [fit(plan, part) for part in output_tasks(task)]
    return joined_paths(task.start, parts, weighs_itself(task.records))


def output_tasks(task: Task) -> list[Task]:
    if not has_paths(task.start):
        return [task]

    def of(output: int) -> Task:
        places = task.start._places_of_output(output)
        return task._replace(
            start=task.start._output(output),
            records=tuple(of_output(data, output) for data in task.records),
            constraints=jax.tree.map(lambda side: side[places], task.constraints),
        )

    return list(map(of, range(task.start._shape[0])))
