"""The residual and its slopes through the inverse of the noise's colour.

With a noise model, y = G u + (C/D) e, and the residual becomes the innovation e = (D/C)(y − G u).
With a reference and no noise model, an autoregression of the residual stands for D/C.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbcd._filters import all_pole, earlier, moving_sum
from jaxbcd._objective.autoregression import (
    error_filter,
    past_products,
    predictor,
    usable_lags,
    with_past,
)
from jaxbcd._objective.problem import Problem, Record

_LAGS = 12

Rows = Float[Array, "rows samples"]


def whitened(
    problem: Problem, noise: Float[Array, " p+q"], record: Record, stacks: list[Rows], error: Array
) -> tuple[list[Rows], Float[Array, " samples"]]:
    """`stacks` of slopes after the filter, each with those in D and C added; and `error` after it.

    The first outputs of a record serve only as the past of the others.
    """
    if problem.layout.noise is None:
        used = usable_lags(record.observations, _LAGS)[None]
        taps = error_filter(predictor(past_products(record, error[None], _LAGS), used)[0])
        *stacks, error = (moving_sum(taps, s) * with_past(record, _LAGS) for s in (*stacks, error))
        return stacks, error
    (poles, zeros), plant, count = problem.layout.noise, problem.layout.plant, sum(map(len, stacks))
    d, c = jnp.append(1, noise[:poles]), noise[poles:]
    by_d = [-past for past in earlier(error[None], range(1, poles + 1))]
    filtered = [moving_sum(d, rows) for rows in (*stacks, error[None])]
    white = all_pole(c, jnp.concatenate([*filtered, *by_d]) * with_past(record, poles))
    by_noise = white[count + 1 :], *earlier(all_pole(c, white[count][None]), range(1, zeros + 1))
    parts = jnp.split(white[:count], len(stacks))
    return [jnp.concatenate([r[:plant], *by_noise, r[plant:]]) for r in parts], white[count]
