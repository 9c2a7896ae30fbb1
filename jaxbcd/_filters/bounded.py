"""The bounded response of an unstable system: its unstable modes run backwards from the end."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxbcd._filters.exponential import product
from jaxbcd._filters.recursion import States, states_from_rest

Matrices = Float[Array, "blocks states states"]

# A mode that grows by fewer e-folds than this over the record still runs forwards.
_HARMLESS = 3.0
_NEWTON_STEPS = 40


def beyond_harmless(rates: Matrices, duration: Float[Array, ""]) -> Matrices:
    """x' = rates·x, shifted so that the modes which run backwards are the unstable ones."""
    return rates - _HARMLESS / duration * jnp.eye(rates.shape[-1], dtype=rates.dtype)


def unstable_part(rates: Matrices) -> Matrices:
    """The projection on the unstable modes, from Newton's iteration for the sign of a matrix."""
    sign = lax.fori_loop(0, _NEWTON_STEPS, lambda _, s: (s + jnp.linalg.inv(s)) / 2, rates)
    projection = (sign + jnp.eye(rates.shape[-1], dtype=rates.dtype)) / 2
    return jnp.where(jnp.trace(projection, axis1=1, axis2=2)[:, None, None] > 0.5, projection, 0)


def bounded_states(growth: Matrices, forcing: States, unstable: Matrices) -> States:
    """As `states_from_rest`, but the `unstable` part is at rest after the last step."""
    rising, pushes = product(growth, unstable), product(unstable, forcing[..., None])
    back = jnp.linalg.inv(rising + jnp.eye(growth.shape[-1], dtype=growth.dtype))
    # Both ways as one recursion, whose spare step gives the first state of the way back.
    ways = forcing - pushes[..., 0], -product(back, pushes)[::-1, ..., 0]
    growths = jnp.concatenate([growth - rising, -product(back, rising)])
    states = states_from_rest(growths, jnp.pad(jnp.concatenate(ways, 1), ((0, 1), (0, 0), (0, 0))))
    return states[:-1, : len(growth)] + states[:0:-1, len(growth) :]
