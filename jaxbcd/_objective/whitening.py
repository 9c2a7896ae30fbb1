"""The residual and its slopes through the inverse of the noise's colour.

With a noise model, y = G u + (C/D) e, and the residual becomes the innovation e = (D/C)(y − G u).
With a reference and no noise model, an autoregression of the residual stands for D/C.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbcd._filters import all_pole, earlier, moving_sum
from jaxbcd._objective.autoregression import (
    between_gaps,
    error_filter,
    past_products,
    predictor,
    usable_lags,
    with_past,
)
from jaxbcd._objective.layout import Layout
from jaxbcd._objective.problem import Record

# Enough for a few resonances in the noise. More lags would cost samples, and gain little precision.
_LAGS = 12

Rows = Float[Array, "rows samples"]


class Whitened(NamedTuple):
    """With no reference, the instruments are the `slopes` of the prediction, which are None."""

    instruments: Rows
    error: Float[Array, " samples"]
    slopes: Rows | None = None


def with_innovations(layout: Layout, record: Record) -> Record:
    """With weight on the samples that have an innovation. The others serve as their past."""
    if layout.noise is None:
        return record._replace(weight=between_gaps(record, _LAGS)[1])
    return record._replace(weight=with_past(record, layout.noise[0]))


def whitened(
    layout: Layout,
    noise: Float[Array, " p+q"],
    record: Record,
    stacks: list[Rows],
    error: Float[Array, " samples"],
    place: int,
) -> Whitened:
    """The instruments, perhaps the slopes, and the error, after the filter.

    The slopes in D and C join each of the `stacks` as its rows from `place` on.
    """
    scored = with_innovations(layout, record).observed
    if layout.noise is None:
        used = usable_lags(record.observations, _LAGS)[None]
        # Beside a ramp, the filter does not depend on the drift, which would creep along with it.
        ramp = [record.clock.times(len(error))] * (layout.trend > 1)
        taps = error_filter(predictor(past_products(record, error[None], _LAGS, ramp), used)[0])
        *stacks, error = (scored(moving_sum(taps, signals)) for signals in (*stacks, error))
        return Whitened(stacks[0], error, *stacks[1:])
    (poles, zeros), count = layout.noise, sum(map(len, stacks))
    d, c = jnp.append(1, noise[:poles]), noise[poles:]
    by_d = [-past for past in earlier(error[None], range(1, poles + 1))]
    filtered = [moving_sum(d, rows) for rows in (*stacks, error[None])]
    white = all_pole(c, scored(jnp.concatenate([*filtered, *by_d])))
    by_noise = white[count + 1 :], *earlier(all_pole(c, white[count][None]), range(1, zeros + 1))
    parts = jnp.split(white[:count], len(stacks))
    stacks = [jnp.concatenate([rows[:place], *by_noise, rows[place:]]) for rows in parts]
    error = white[count]
    if zeros and record.weight is not None:
        # 1/C rings on into a gap, where there is no innovation.
        *stacks, error = map(scored, (*stacks, error))
    return Whitened(stacks[0], error, *stacks[1:])
