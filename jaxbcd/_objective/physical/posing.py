"""From a physical model and its records to a problem without units, and back."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxbcd._base.arrays import Numbers, namespace
from jaxbcd._base.control import constant
from jaxbcd._base.linear import geometric_mean
from jaxbcd._models.physical import Physical
from jaxbcd._objective.layout import InitialState, Limits
from jaxbcd._objective.physical.problem import PhysicalLayout, PhysicalProblem, Plant
from jaxbcd._objective.physical.slopes import with_best_states
from jaxbcd._objective.posing import duration_of, with_bounded_clocks
from jaxbcd._objective.problem import Problem
from jaxbcd._objective.separable.posing import response_groups, time_groups
from jaxbcd._records.measurements import Records, are_responses, weighs_itself

# A knee this far below a guess or a positive range leaves a logarithm, to a millionth.
_BELOW_THE_LEAST = 1e-3
# A range that reaches zero is searched in the logarithm over its two largest decades.
_BELOW_THE_MOST = 1e-2


def pose_physical(
    model: Physical,
    records: Records,
    trend: int,
    initial_state: InitialState,
    stable: bool = True,
    noise: tuple[int, int] | None = None,
    bounds: Limits | None = None,
) -> tuple[PhysicalProblem, "PhysicalUnits"]:
    """As `pose`. The `bounds` on the parameters set the scale on which each is searched."""
    (outputs, inputs), count = model._shape, len(model.param_names)
    layout = PhysicalLayout(
        *(1, count, 0, model._states, False, len(records), 0, initial_state),
        is_projected=True,
        noise=noise,
        outputs=outputs,
    )
    if are_responses(records):
        groups, scales = response_groups(records, inputs)
        members: Any = (tuple(range(len(records))),)
    else:
        # Until a delay has passed, the output of a record from mid-run answers unlogged inputs.
        warm_up = model._longest_delay if layout.states and model._is_delayed else None
        groups, members, scales = time_groups(records, inputs, layout, trend, warm_up)
        groups = groups if stable else with_bounded_clocks(groups)
        if warm_up is not None:
            groups = tuple(map(_released_when_seen, groups))
    plant = Plant(
        model._with_params(constant(model._params).astype(scales.time.dtype)),
        _knees(model._params, bounds).astype(scales.time.dtype),
        scales,
    )
    # `with_records` gives the three sums.
    sizes: Any = np.array([count], np.int32), np.zeros(1, np.int32), None, None, None
    layout = replace(layout, trend=trend * outputs)
    structure: Any = (
        duration_of(groups),
        members,
        (0,),
        layout,
        stable,
        plant,
        weighs_itself(records),
    )
    problem = PhysicalProblem(groups, *sizes, *structure)
    return problem.with_records(groups), PhysicalUnits(plant, layout)


def _released_when_seen(group: Any) -> Any:
    """The state is that at the first output that counts: an earlier one may have died away."""
    first = namespace(group).argmax(group.seen, axis=1) - group.clock.first
    return group._replace(onset=first.astype(np.int32))


def _knees(guesses: Array, bounds: Limits | None) -> Float[Array, " parameters"]:
    xp = namespace(guesses, bounds)
    knees = _BELOW_THE_LEAST * abs(guesses)
    if bounds is not None:
        least, most = xp.sort(abs(xp.stack(bounds)), axis=0)
        one_sign = xp.sign(bounds.lower) * xp.sign(bounds.upper) > 0
        of_range = xp.where(one_sign, _BELOW_THE_LEAST * least, _BELOW_THE_MOST * most)
        knees = xp.where(xp.isfinite(most), of_range, knees)
    return constant(xp.where(knees > 0, knees, 1))


@dataclass(frozen=True)
class PhysicalUnits:
    """Between the user's numbers and the vector. States keep the user's units."""

    plant: Plant
    layout: PhysicalLayout

    @property
    def output(self) -> Float[Array, " outputs"]:
        return self.plant.scales.outputs

    def cost(self, problem: Problem) -> Float[Array, ""]:
        """The user's value of one unit of Σe², as V, with the geometric mean of the outputs'."""
        return geometric_mean(self.output, problem.counts) ** 2 / problem.count

    def vector(self, model: Physical) -> Float[Array, " unknowns"]:
        """With no states and no trends."""
        return self._joined(self.plant.unknowns(model._params), 0)

    def params(self, x: Float[Array, "... unknowns"]) -> Float[Array, "... parameters"]:
        return self.plant.params(x[..., : self.layout.plant])

    def slopes(self, x: Float[Array, " unknowns"]) -> Float[Array, " parameters"]:
        """Of each of `params` in its own unknown."""
        return self.plant.knees * namespace(x, self.plant).cosh(x[: self.layout.plant])

    def trends(self, terms: Float[Numbers, "records outputs*trend"]) -> Array:
        """Their sizes as the user has them, with an axis for the outputs; without the baselines."""
        by_output = terms.reshape(
            len(terms), len(self.output), self.layout.trend // len(self.output)
        )
        powers = np.arange(by_output.shape[2], dtype=self.output.dtype)
        return by_output * self.output[:, None] / self.plant.scales.time**powers

    def limits(self, problem: Problem, x: Array, bounds: Limits | None = None) -> Limits:
        """Limits on the vector from `bounds` on the parameters, which default to fixed."""
        own = x[: self.layout.plant]
        lower, upper = (own, own) if bounds is None else map(self._limit, bounds)
        return Limits(self._joined(lower, -np.inf), self._joined(upper, np.inf))

    def confined(self, problem: Problem, x: Array, limits: Limits) -> tuple[Array, Limits]:
        """The start of a solver, and its limits."""
        return with_best_states(problem, namespace(x, limits).clip(x, *limits), limits.free), limits

    def in_order(self, problem: Problem, x: Array, limits: Limits) -> tuple[Array, Limits]:
        return x, limits

    def _limit(self, side: Array) -> Array:
        xp = namespace(side, self.plant)
        finite = xp.isfinite(side)
        return xp.where(finite, self.plant.unknowns(xp.where(finite, side, 0)), constant(side))

    def _joined(self, own: Array, others: float) -> Float[Array, " unknowns"]:
        rest = np.full(self.layout.size - self.layout.plant, others)
        return namespace(own).concatenate([own, rest]).astype(self.plant.knees.dtype)
