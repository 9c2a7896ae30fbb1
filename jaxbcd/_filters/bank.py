"""A bank of filters for each block, and its state-space form."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxbcd._base.arrays import Numbers
from jaxbcd._filters.exponential import product


class Blocks(NamedTuple):
    """Blocks B/D, lowest power first, padded with zeros so that one program serves them all."""

    num: Float[Array, "blocks size"]
    den: Float[Array, "blocks size"]
    degree: Int[Array, " blocks"]
    delay: Float[Array, " blocks"] | None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Channels:
    """The filters wanted of each block: direct(p)/D + nested(p)·B/D², then the block's delay.

    With `last_is_rate`, the last of them is also differentiated in time.
    """

    direct: Float[Array, "blocks channels size"]
    nested: Float[Array, "blocks channels size"] | None = None
    last_is_rate: bool = field(default=False, metadata={"static": True})


class StateSpace(NamedTuple):
    """v' = generator·v, and the channels are readout·v. The input's terms end the vector v.

    No pole of a stable block exceeds its `radius`, nor any pole twice that.
    """

    generator: Float[Array, "blocks width width"]
    readout: Float[Array, "blocks channels width"]
    radius: Float[Array, " blocks"]


def state_space(blocks: Blocks, channels: Channels, terms: int) -> StateSpace:
    """Realise the channels with the states pʲ/D u and, if needed, pʲ/D (B/D u).

    The second stage reads the first in continuous time, so B/D² is discretised as one filter.
    A cascade also keeps the digits that the coefficients of D² would lose.
    """
    count, size = blocks.den.shape
    order, dtype = size - 1, blocks.den.dtype
    width = order * (1 if channels.nested is None else 2) + terms
    power, degree = np.arange(size), blocks.degree[:, None]
    leading = jnp.sum(jnp.where(power == degree, blocks.den, 0), axis=1, keepdims=True)
    top = ((power == degree) / leading)[:, :, None]
    below = (power < degree)[:, :, None]

    def stage(first_state: int, drive: Float[Numbers, "#blocks 1 width"]) -> Array:
        """Rows that give p⁰/D, p¹/D … of the drive. Padding gets rows of zeros."""
        states = below * np.eye(size, width, first_state, dtype=dtype)
        return states + top * (drive - product(blocks.den[:, None], states))

    first = stage(0, np.eye(1, width, width - terms, dtype=dtype)[None])
    rates, readout = [first[:, 1:]], product(channels.direct, first)
    if channels.nested is not None:
        second = stage(order, product(blocks.num[:, None], first))
        rates.append(second[:, 1:])
        readout += product(channels.nested, second)
    hold = np.eye(terms, width, width - terms + 1, dtype=dtype)
    generator = jnp.concatenate([*rates, jnp.broadcast_to(hold, (count, terms, width))], axis=1)
    if channels.last_is_rate:
        readout = jnp.concatenate([readout[:, :-1], product(readout[:, -1:], generator)], axis=1)
    return StateSpace(generator, readout, _root_bound(blocks.den / leading, degree - power))


def _root_bound(
    monic: Float[Array, "blocks size"], below_top: Int[Array, "blocks size"]
) -> Float[Array, " blocks"]:
    """max |aₙ₋ⱼ|^(1/j). Unlike a norm of the companion matrix, it scales as the roots do."""
    roots = jnp.abs(lax.stop_gradient(monic)) ** (1 / jnp.maximum(below_top, 1).astype(monic.dtype))
    return jnp.max(roots, axis=1, where=below_top > 0, initial=0)
