"""Systems given by their matrices: their outputs at the samples, and their response at any s."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxbcd._base.linear import matmul
from jaxbcd._filters.bank import StateSpace
from jaxbcd._filters.bounded import beyond_harmless, unstable_part
from jaxbcd._filters.clock import Clock
from jaxbcd._filters.even import respond_even
from jaxbcd._filters.periodic import period_from, period_lines, spectrum
from jaxbcd._filters.uneven import respond_uneven

# ‖Aᵏ‖^(1/k) bounds the poles, and nears the largest as k grows. This many squarings give k = 8.
_SQUARINGS = 3


class System(NamedTuple):
    """x' = a·x + b·v and y = c·x + d·v, where each drive v is an input after its own delay."""

    a: Float[Array, "states states"]
    b: Float[Array, "states drives"]
    c: Float[Array, "outputs states"]
    d: Float[Array, "outputs drives"]
    delay: Float[Array, " drives"] | None
    wiring: Float[Array, "drives inputs"]

    def in_units_of(self, time: Array, inputs: Array, outputs: Array) -> "System":
        """The states keep their units."""
        return System(
            self.a * time,
            self.b * time,
            self.c / outputs[:, None],
            self.d / outputs[:, None],
            None if self.delay is None else self.delay / time,
            self.wiring * inputs,
        )


def response_at(
    system: System, s: Complex[Array, " lines"]
) -> Complex[Array, "lines outputs inputs"]:
    a, b, c, d, delay, wiring = system
    pencils = s[:, None, None] * np.eye(len(a), dtype=a.dtype) - a
    drives = jnp.broadcast_to(b, (len(s), *b.shape)).astype(pencils.dtype)
    gains = d + (c[..., None] * jnp.linalg.solve(pencils, drives)[:, None]).sum(axis=2)
    if delay is not None:
        gains *= jnp.exp(-s[:, None, None] * delay)
    return (gains[..., None] * wiring).sum(axis=2)


def forced_outputs(
    system: System, inputs: Float[Array, "inputs samples"], clock: Clock
) -> Float[Array, "outputs samples"]:
    """From rest; or in steady state, where an integrator is given a mean of zero."""
    if clock.hold != "periodic":
        return _summed_drives(system, matmul(system.wiring, inputs), clock)
    omega = period_lines(inputs.shape[1], clock)
    at_zero = lax.stop_gradient(response_at(system, 0j * omega[:1]))
    has_gain = (omega > 0) | jnp.isfinite(at_zero).all()
    gains = response_at(system, 1j * jnp.where(has_gain, omega, omega[1]))
    lines = (jnp.moveaxis(gains, 0, -1) * spectrum(inputs, clock)).sum(axis=1)
    return period_from(lines * has_gain, inputs.shape[1], clock)


def released_outputs(
    system: System,
    state: Float[Array, " states"],
    level: Float[Array, " inputs"],
    step: Float[Array, "1 samples"],
    clock: Clock,
) -> Float[Array, "outputs samples"]:
    """From `state`, under inputs that stay at `level`, once the unit `step` has risen."""
    drives = matmul(system.wiring, level)
    rate = matmul(system.a, state) + matmul(system.b, drives)
    first = matmul(system.c, state) + matmul(system.d, drives)
    released = system._replace(b=rate[:, None], d=first[:, None], delay=None)
    return _summed_drives(released, step, replace(clock, hold="zoh"))


def equilibrium(system: System, level: Float[Array, " inputs"]) -> Float[Array, " states"]:
    """The state at which constant inputs hold the system. What integrates them starts at zero."""
    sizes = lax.stop_gradient(abs(system.a).max(axis=1))
    sizes = jnp.where(sizes > 0, sizes, 1)
    pushes = matmul(system.b, matmul(system.wiring, level))
    return -matmul(jnp.linalg.pinv(system.a / sizes[:, None]), pushes / sizes)


def unstable_rate(system: System, duration: Float[Array, ""]) -> Float[Array, ""]:
    """The sum of the poles that run backwards, beyond what is harmless."""
    rates = beyond_harmless(system.a[None], duration)
    # The projection's own change leaves the trace as it is.
    return (rates * unstable_part(lax.stop_gradient(rates)).mT).sum()


def _summed_drives(
    system: System, drives: Float[Array, "drives samples"], clock: Clock
) -> Float[Array, "outputs samples"]:
    """Each drive is a block of the filters, with its own copy of the states."""
    a, b, c, d, delay, _ = system
    count, terms, width = len(drives), clock.terms, len(a) + clock.terms

    def with_hold(of_states: Array, of_drives: Array) -> Float[Array, "drives rows width"]:
        copies = jnp.broadcast_to(of_states, (count, *of_states.shape))
        held = of_drives.T[..., None] * np.eye(1, terms, dtype=a.dtype)
        return jnp.concatenate([copies, held], axis=2)

    hold = np.tile(np.eye(terms, width, len(a) + 1, dtype=a.dtype), (count, 1, 1))
    generator = jnp.concatenate([with_hold(a, b), hold], axis=1)
    filters = StateSpace(generator, with_hold(c, d), jnp.full(count, _pole_bound(a)))
    if clock.t is None:
        return respond_even(filters, clock.held(drives), clock, delay).sum(axis=0)
    return respond_uneven(filters, clock.held(drives), clock.t, delay).sum(axis=0)


def _pole_bound(a: Float[Array, "states states"]) -> Float[Array, ""]:
    """Unlike a norm of A, it hardly depends on the units of the states."""
    power, bound = lax.stop_gradient(a), jnp.ones((), a.dtype)
    for squarings in range(_SQUARINGS + 1):
        size = abs(power).sum(axis=1).max()
        bound *= size ** (0.5**squarings)
        power = matmul(*[power / jnp.where(size > 0, size, 1)] * 2)
    return bound
