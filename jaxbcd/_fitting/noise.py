"""The noise model of a fit: its orders, its start, and what the result says of it."""

from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxbcd._base.arrays import as_count, namespace
from jaxbcd._base.control import constant, map_rows
from jaxbcd._base.messages import Message
from jaxbcd._fitting.task import Plan, Posed
from jaxbcd._objective import Limits, Problem, settled
from jaxbcd._results.noise_model import NoiseModel
from jaxbcd._solvers import Stopping, minimise
from jaxbcd._start.coloured import first_noise_models, prefiltered

NoiseOrders = tuple[int, int] | Literal["auto"] | None

# Two resonances in a disturbance, plus the noise of a sensor.
_WIDEST_CHOICE = (4, 2)
# As many as the long autoregression that starts them has lags.
_MOST_TERMS = 24
# Choosing the orders of the noise needs its Σe² to a thousandth, and no more.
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
    plan: Plan, posed: Posed, starts: Float[Array, "starts plain"]
) -> tuple[Float[Array, "starts unknowns"], Limits]:
    """The starts with a noise model, and limits that hold the terms which a choice left out."""
    problem, units, _, limits = posed
    layout, plain, xp = problem.layout, constant(problem.plain), namespace(problem, starts)
    region = jax.tree.map(problem.without_noise, limits)
    first, region = units.confined(problem.plain, starts[0], region)
    starts = first[None] if len(starts) == 1 else starts
    if not problem.is_whitened:
        return starts, region
    if plan.chooses_noise and not plan.searches:
        # The orders must suit the noise, and not what a poor start leaves.
        starts = minimise(*constant((prefiltered(problem), starts[0], region)), _ROUGH).run.x[None]
    if plain.layout.per_record:
        # Those of a search belong to filtered records.
        own = region.free & (np.arange(starts.shape[1]) >= layout.plant)
        starts = map_rows(lambda x: settled(plain, x, own), starts)
    if not sum(layout.noise or ()):
        return starts, region

    def with_noise(vectors: Array, noise: Array) -> Array:
        rows = xp.broadcast_to(noise.ravel(), (*vectors.shape[:-1], noise.size)).astype(
            starts.dtype
        )
        return xp.concatenate(
            [vectors[..., : layout.plant], rows, vectors[..., layout.plant :]], -1
        )

    noise, used = first_noise_models(constant(problem), constant(starts[0]), plan.chooses_noise)
    widest = xp.where(used, np.inf, 0)
    return with_noise(starts, noise), Limits(*map(with_noise, region, (-widest, widest)))


def noise_model(
    problem: Problem,
    x: Array,
    std: Float[Array, " unknowns"],
    innovations: Float[Array, " outputs"],
) -> NoiseModel | None:
    if (orders := problem.layout.noise) is None:
        return None
    xp, ones = namespace(x, std), np.ones((len(innovations), 1), x.dtype)
    (d, c), (of_d, of_c) = (
        [
            xp.hstack([first, taps])
            for taps in xp.split(problem.layout.noise_by_output(v), [orders[0]], 1)
        ]
        for v, first in ((x, ones), (std, 0 * ones))
    )
    model = NoiseModel(d, c, innovations, of_d, of_c)
    return model if len(innovations) > 1 else model._of_output(0)
