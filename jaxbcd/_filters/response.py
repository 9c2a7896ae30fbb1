"""One entry to the filters, whatever the clock."""

import jax
from jaxtyping import Array, Float

from jaxbcd._filters.bank import Blocks, Channels, state_space
from jaxbcd._filters.clock import Clock
from jaxbcd._filters.even import respond_even
from jaxbcd._filters.periodic import respond_periodic
from jaxbcd._filters.uneven import respond_uneven


@jax.jit
def respond(
    blocks: Blocks, channels: Channels, inputs: Float[Array, "blocks samples"], clock: Clock
) -> Float[Array, "blocks channels samples"]:
    """The channels of each block, driven by that block's input."""
    if clock.hold == "periodic":
        return respond_periodic(blocks, channels, inputs, clock)
    system, held = state_space(blocks, channels, clock.terms), clock.held(inputs)
    if clock.t is None:
        return respond_even(system, held, clock.dt, blocks.delay)
    return respond_uneven(system, held, clock.t, blocks.delay)


def outputs(
    blocks: Blocks, inputs: Float[Array, "blocks samples"], clock: Clock
) -> Float[Array, "blocks samples"]:
    """The output of each block."""
    return respond(blocks, Channels(blocks.num[:, None]), inputs, clock)[:, 0]
