"""The noise model of a fit: its orders, its start, and what the result says of it."""

from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbcd._base.arrays import as_count, namespace
from jaxbcd._base.control import constant, map_rows
from jaxbcd._base.messages import Message
from jaxbcd._fitting.task import Plan
from jaxbcd._objective import Limits, Problem, residual, settled
from jaxbcd._results.noise_model import NoiseModel
from jaxbcd._solvers import Stopping, minimise
from jaxbcd._start.coloured import first_noise_model, prefiltered

NoiseOrders = tuple[int, int] | Literal["auto"] | None

_WIDEST_CHOICE = (4, 2)
_MOST_TERMS = 24
_ROUGH = Stopping(30, 1e-7, 1e-3)


def as_noise_orders(noise: Any) -> tuple[int, int] | None:
    if noise is None:
        return None
    if isinstance(noise, str) and noise == "auto":
        return _WIDEST_CHOICE
    if isinstance(noise, str) or np.shape(noise) != (2,):
        raise ValueError(f'noise is {noise!r}. Pass its (poles, zeros), such as (2, 1), or "auto".')
    poles, zeros = (as_count("An order of noise", order) for order in noise)
    if poles + zeros > _MOST_TERMS:
        raise ValueError(
            Message(f"noise is {noise!r}", f"--noise is {poles},{zeros}")
            + f", and the limit is {_MOST_TERMS} terms. Use fewer."
        )
    return poles, zeros


def with_noise_model(
    plan: Plan, problem: Problem, starts: Float[Array, "starts plain"], limits: Limits
) -> tuple[Float[Array, "starts unknowns"], Limits, Bool[Array, " unknowns"] | None]:
    """The starts with a noise model, the limits that hold its idle terms, and which those are."""
    layout, plain = problem.layout, constant(problem.plain)
    if not problem.is_whitened:
        return starts, limits, None
    xp, free = namespace(problem, starts), problem.without_noise(limits.free)
    if plan.chooses_noise and not plan.searches:
        # The orders must suit the noise, and not what a poor start leaves.
        region, filtered = jax.tree.map(problem.without_noise, limits), prefiltered(problem)
        starts = minimise(*constant((filtered, starts[0], region)), _ROUGH).run.x[None]
    if plain.layout.per_record:
        # Those of a search belong to filtered records.
        own = free & (np.arange(len(free)) >= layout.plant)
        starts = map_rows(lambda x: settled(plain, x, own), starts)
    if not sum(layout.noise or ()):
        return starts, limits, None
    noise, active = first_noise_model(constant(problem), constant(starts[0]), plan.chooses_noise)
    parts = starts[:, : layout.plant], xp.tile(noise, (len(starts), 1)), starts[:, layout.plant :]
    starts, idle = (
        xp.concatenate(parts, axis=1),
        layout.join(False, False, False, False, False, ~active),
    )
    return starts, limits.fixing(idle, starts[0]), idle


def noise_model(
    problem: Problem, x: Float[Array, " unknowns"], std: Array, innovations: Float[Array, ""]
) -> NoiseModel | None:
    if (orders := problem.layout.noise) is None:
        return None
    xp, split = namespace(x, std), problem.layout.split
    (d, c), (of_d, of_c) = (xp.split(split(vector).noise, [orders[0]]) for vector in (x, std))
    taps = xp.append(1, d), xp.append(1, c)
    return NoiseModel(*taps, innovations, xp.append(0, of_d), xp.append(0, of_c))


def simulation_error(plain: Problem, x: Float[Array, " plain"], free: Array) -> Float[Array, ""]:
    """Σe² of `Result.simulate`, which finds the states of an unstable model anew."""
    if not plain.stable and plain.layout.states:
        x = settled(plain, x, free & plain.layout.join(False, False, False, True, False))
    return plain.total(lambda record: (residual(plain, x, record) ** 2).sum())
