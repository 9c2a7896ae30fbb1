"""One entry to the filters, whatever the clock."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbcd._filters.bank import Blocks, Channels, state_space
from jaxbcd._filters.bounded import beyond_harmless, unstable_part
from jaxbcd._filters.clock import Clock
from jaxbcd._filters.even import respond_even
from jaxbcd._filters.periodic import respond_periodic
from jaxbcd._filters.uneven import respond_uneven


@jax.jit
def respond(
    blocks: Blocks, channels: Channels, inputs: Float[Array, "#blocks samples"], clock: Clock
) -> Float[Array, "blocks channels samples"]:
    """The channels of each block, driven by that block's input, or by one that all share."""
    if clock.hold == "periodic" or clock.t is not None:
        inputs = jnp.broadcast_to(inputs, (len(blocks.den), inputs.shape[1]))
    if clock.hold == "periodic":
        return respond_periodic(blocks, channels, inputs, clock)
    system, held = state_space(blocks, channels, clock.terms), clock.held(inputs)
    if clock.t is None:
        return respond_even(system, held, clock, blocks.delay)
    return respond_uneven(system, held, clock.t, blocks.delay)


def growth_rate(blocks: Blocks, duration: Float[Array, ""]) -> tuple[Array, Array]:
    """The sum of the poles that run backwards, beyond what is harmless; and its slope in `den`."""

    def rates(den: Array) -> Array:
        system = state_space(blocks._replace(den=den), Channels(den[:, None]), 1)
        return beyond_harmless(system.generator[:, :-1, :-1], duration)

    # The projection's own change leaves the trace as it is.
    unstable = unstable_part(rates(blocks.den))
    return jax.value_and_grad(lambda den: (rates(den) * unstable.mT).sum())(blocks.den)


def outputs(
    blocks: Blocks, inputs: Float[Array, "#blocks samples"], clock: Clock
) -> Float[Array, "blocks samples"]:
    """The output of each block."""
    return respond(blocks, Channels(blocks.num[:, None]), inputs, clock)[:, 0]
