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
    problem: Problem, noise: Float[Array, " p+q"], record: Record, rows: Rows, error: Array
) -> tuple[Rows, Float[Array, " samples"], Float[Array, "p+q samples"]]:
    """`rows` and `error` after the filter, and the slopes of the prediction in D and C.

    The first outputs of a record serve only as the past of the others.
    """
    both = jnp.concatenate([rows, error[None]])
    if problem.layout.noise is None:
        used = usable_lags(record.observations, _LAGS)[None]
        taps = error_filter(predictor(past_products(record, error[None], _LAGS), used)[0])
        white = moving_sum(taps, both) * with_past(record, _LAGS)
        return white[:-1], white[-1], white[:0]
    poles, zeros = problem.layout.noise
    d, c = jnp.append(1, noise[:poles]), noise[poles:]
    by_d = [-past for past in earlier(error[None], range(1, poles + 1))]
    white = all_pole(c, jnp.concatenate([moving_sum(d, both), *by_d]) * with_past(record, poles))
    innovation = white[len(rows)]
    by_c = earlier(all_pole(c, innovation[None]), range(1, zeros + 1))
    return white[: len(rows)], innovation, jnp.concatenate([white[len(both) :], *by_c])
