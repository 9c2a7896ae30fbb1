"""A problem inside a larger layout, so that all the candidates of a search share their programs."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbcd._objective import InitialState, Layout, Limits, Problem, Record
from jaxbcd._solvers import Joint, Run


class Capacity(NamedTuple):
    """The most that a block, and a record, may have. The fields are those of `Layout`."""

    poles: int
    terms: int
    degree: int
    delayed: bool
    trend: int
    initial_state: InitialState


class Widened(NamedTuple):
    """The problem in its larger layout, and the place there of each unknown that it had."""

    problem: Problem
    places: Int[np.ndarray, " unknowns"]

    @classmethod
    def of(cls, problem: Problem, capacity: Capacity) -> "Widened":
        """Each input must have one block. The further unknowns do nothing while they are zero."""
        layout = replace(problem.layout, **capacity._asdict())
        corners = (
            wide[tuple(map(slice, narrow.shape))]
            for wide, narrow in zip(layout.places, problem.layout.places, strict=True)
        )
        groups = tuple(_with_states(group, problem, layout) for group in problem.groups)
        return cls(replace(problem, groups=groups, layout=layout), problem.layout.join(*corners))

    def vector(self, x: Float[Array, " unknowns"]) -> Float[Array, " wide"]:
        wide: Any = np.zeros(self.problem.layout.size, x.dtype)
        wide[self.places] = x
        return wide

    def limits(self, limits: Limits) -> Limits:
        return Limits(*map(self.vector, limits))


@jax.tree_util.register_static
@dataclass(frozen=True)
class JointWithin(Joint):
    """`Joint`, by the program of a capacity. It works outside JAX's transforms only."""

    capacity: Capacity | None = None

    def _run(self, problem: Problem, x: Array, limits: Limits, unrolled: bool) -> Run:
        assert self.capacity is not None
        wide = Widened.of(problem, self.capacity)
        run = super()._run(wide.problem, wide.vector(x), wide.limits(limits), unrolled)
        return run._replace(x=run.x[wide.places])


def _with_states(group: Record, problem: Problem, layout: Layout) -> Record:
    """With the fields that an estimated state needs, set so that they change nothing."""
    if not layout.states:
        return group
    level: Any = group.level
    if not problem.layout.states and group.clock.hold != "periodic":
        # In a steady state, an integrator stands still at the first input.
        is_held = (problem.reads * problem.integrators).sum(axis=1) == 0
        level = np.zeros_like(group.u[..., 0]) if level is None else level * is_held
    onset: Any = np.zeros_like(group.number) if group.onset is None else group.onset
    return group._replace(level=level, onset=onset)
