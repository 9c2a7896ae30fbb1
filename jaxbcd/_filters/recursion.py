"""x⁺ = x + growth·x + forcing: the step of every filter, and runs of steps from rest."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

Growth = Float[Array, "blocks states states"]
GrowthByStep = Float[Array, "*steps blocks states states"]
State = Float[Array, "blocks states"]
States = Float[Array, "steps blocks states"]


@jax.custom_jvp
def states_from_rest(growth: Growth, forcing: States) -> States:
    """The state before each step, by the route that suits the platform compiled for."""
    return lax.platform_dependent(growth, forcing, cpu=_in_turn, default=by_doubling)


@states_from_rest.defjvp
def _tangent(
    primals: tuple[Growth, States], tangents: tuple[Growth, States]
) -> tuple[Array, Array]:
    # XLA compiles a small loop into one kernel. A loop with the tangent in it too is not small.
    growth, states = primals[0], states_from_rest(*primals)
    forcing = tangents[1] + _applied(tangents[0], states)
    return states, states_from_rest.fun(growth, forcing)


def advanced(growth: Growth, state: State, forcing: State) -> State:
    return state + (_applied(growth, state) + forcing)


def _in_turn(growth: Growth, forcing: States) -> States:
    """This is the least work."""

    def advance(state: State, forcing: State) -> tuple[State, State]:
        return advanced(growth, state, forcing), state

    return lax.scan(advance, jnp.zeros_like(forcing[0]), forcing)[1]


@jax.jit
def by_doubling(growth: GrowthByStep, forcing: States) -> States:
    """The state before each step, from rest, at a depth that is logarithmic in the steps.

    Each turn joins the run of steps that ends at a state to the run, as long, that precedes it.
    There is one growth for all steps, or one for each.
    """
    steps, varies = len(forcing), growth.ndim > forcing.ndim

    def earlier(by_step: Array, lag: Array | int) -> Array:
        padded = lax.concatenate([lax.full_like(by_step, 0), by_step], 0)
        return lax.dynamic_slice_in_dim(padded, steps - lag, steps, allow_negative_indices=False)

    def join(
        runs: tuple[GrowthByStep, States], lag: Array
    ) -> tuple[tuple[GrowthByStep, States], None]:
        growth, state = runs
        first, start = earlier(growth, lag) if varies else growth, earlier(state, lag)
        joined = growth + first + _applied(first.mT[..., None, :, :], growth)
        return (joined, start + (_applied(growth, start) + state)), None

    lags: Any = 2 ** np.arange((steps - 1).bit_length(), dtype=np.int32)
    (_, after), _ = lax.scan(join, (growth, forcing), lags)
    return earlier(after, 1)


def _applied(matrix: Float[Array, "... n n"], vector: Float[Array, "... n"]) -> Array:
    return jnp.sum(matrix * vector[..., None, :], axis=-1)
