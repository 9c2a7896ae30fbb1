"""The routes for a CPU and for an accelerator, both run on the CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from jax import lax

from jaxbcd._filters import Blocks, Channels, Clock, chunk_signals, inner_products, outputs

RNG = np.random.default_rng(0)
# Two batches, of which the last is padded.
SAMPLES = 601
U = RNG.standard_normal((2, SAMPLES))
EVEN = np.arange(SAMPLES, dtype=float)
JITTERED = np.cumsum(RNG.uniform(0.5, 1.5, SAMPLES))
STAMPS = {
    "gaps": JITTERED + 300 * (EVEN > 200) + 2000 * (EVEN > 500),
    "spans of all sizes": np.cumsum(10 ** RNG.uniform(-4, 1, SAMPLES)),
    "jittered, from before zero": JITTERED - 300,
}
# Highest power first.
SLOW, RINGING = [600, 12, 1], [1 / 49, 0.002 / 7, 1]
STIFF, INTEGRATING = np.convolve([1e-3, 1], [50, 1]), [3, 1, 0]
NUM = [0.02, -0.5, 1]


@pytest.fixture(scope="module", params=["cpu", "default"])
def route(request):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lax, "platform_dependent", lambda *x, **routes: routes[request.param](*x))
        jax.clear_caches()
        yield
    jax.clear_caches()


def as_blocks(dens, delay=None, dtype=float):
    num, den = (jnp.array(x, dtype)[:, ::-1] for x in ([NUM] * len(dens), dens))
    return Blocks(num, den, jnp.full(len(dens), 2), None if delay is None else jnp.array(delay))


def as_clock(t, hold, dtype=float):
    return Clock(jnp.ones((), dtype), None if t is EVEN else jnp.array(t, dtype), hold)


def assert_close(found, expected, tolerance):
    error = np.abs(found - expected).max(-1)
    np.testing.assert_array_less(error, tolerance * np.abs(expected).max(-1))


@pytest.mark.parametrize("stamps", STAMPS)
@pytest.mark.parametrize("dens", [(SLOW, RINGING), (STIFF, INTEGRATING)])
def test_uneven_samples_match_scipy(route, stamps, dens):
    t, delays = STAMPS[stamps], (0.0, 3.3)
    found = outputs(as_blocks(dens, delays), U, as_clock(t, "foh"))
    expected = [oracle.respond(NUM, dens[i], U[i], t, delays[i], "foh") for i in range(2)]
    assert_close(found, np.array(expected), 1e-10)


def test_even_samples_match_scipy(route):
    dens = SLOW, RINGING
    expected = [oracle.respond(NUM, den, u, EVEN) for den, u in zip(dens, U, strict=True)]
    assert_close(outputs(as_blocks(dens), U, as_clock(EVEN, "zoh")), np.array(expected), 1e-11)


def test_float32_keeps_its_digits(route):
    t, u, dens = np.float32(STAMPS["gaps"]), np.float32(U), (SLOW, STIFF)
    found = outputs(as_blocks(dens, dtype=np.float32), u, as_clock(t, "zoh", np.float32))
    expected = [oracle.respond(NUM, dens[i], U[i], t.astype(float)) for i in range(2)]
    assert found.dtype == np.float32
    assert_close(found, np.array(expected), 3e-6)


def test_a_delay_of_whole_samples_meets_negative_stamps(route):
    t, dens = 0.1 * (EVEN - 400), (SLOW, RINGING)
    found = outputs(as_blocks(dens, (0.3, 0.7)), U, as_clock(t, "zoh"))
    expected = [oracle.respond(NUM, dens[i], U[i], t, (0.3, 0.7)[i]) for i in range(2)]
    assert_close(found, np.array(expected), 1e-10)


def test_one_sample_is_the_direct_term(route):
    found = outputs(as_blocks([SLOW]), U[:1, :1], as_clock(np.zeros(1), "zoh"))
    np.testing.assert_allclose(found, U[:1, :1] * NUM[0] / SLOW[0], rtol=1e-14)


@pytest.mark.parametrize("t", [EVEN, JITTERED], ids=["even", "uneven"])
def test_gradients_match_differences_of_scipy(route, t):
    den, weights = np.array([0.5, 0.1, 1]), U[1]
    point = (den, U[0], t, 2.4)
    rng = np.random.default_rng(1)
    direction = (0.01 * den, rng.standard_normal(SAMPLES), rng.standard_normal(SAMPLES), 1.0)
    if t is EVEN:
        direction = (*direction[:2], 0 * t, 1.0)

    def loss(den, u, stamps, delay):
        clock = Clock(jnp.ones(()), None if t is EVEN else stamps, "foh")
        return jnp.sum(weights * outputs(as_blocks([den], [delay]), u[None], clock))

    def along(step):
        den, u, stamps, delay = (x + step * dx for x, dx in zip(point, direction, strict=True))
        return weights @ oracle.respond(NUM, den, u, stamps, delay, "foh")

    gradient = jax.jit(jax.grad(loss, (0, 1, 2, 3)))(*point)
    slope = sum(np.sum(x * dx) for x, dx in zip(gradient, direction, strict=True))
    assert slope == pytest.approx((along(1e-6) - along(-1e-6)) / 2e-6, rel=1e-6)


def test_inner_products_and_their_gradient_match_scipy(route):
    clock, den = as_clock(EVEN, "zoh"), np.array([0.5, 0.1, 1])

    def products(den):
        blocks, signals = as_blocks([den]), chunk_signals(U[:1], U[1], clock)
        return inner_products(blocks, Channels(blocks.num[:, None]), (0,), signals, clock, 1).sum()

    def expected(damping):
        y = oracle.respond(NUM, den + [0, damping, 0], U[0], EVEN)
        return y @ (y + U[1])

    value, gradient = jax.jit(jax.value_and_grad(products))(den)
    assert value == pytest.approx(expected(0), rel=1e-11)
    assert gradient[1] == pytest.approx((expected(1e-6) - expected(-1e-6)) / 2e-6, rel=1e-7)


@pytest.mark.parametrize("route", ["cpu"], indirect=True)
def test_second_derivatives_of_a_batch_on_uneven_samples_match_a_closed_form(route):
    t, rates = JITTERED / 100, np.array([0.3, 200.0])

    def total(rate, stretch):
        blocks = Blocks(jnp.array([[rate, 0]]), jnp.array([[rate, 1]]), jnp.ones(1, int), None)
        return outputs(blocks, jnp.ones((1, SAMPLES)), Clock(1.0, stretch * t, "zoh")).sum()

    def closed_form(rate, stretch):
        return -jnp.expm1(-rate * stretch * (t - t[0])).sum()

    found, expected = (
        jax.jit(jax.vmap(jax.hessian(function, (0, 1)), (0, None)))(rates, 1.0)
        for function in (total, closed_form)
    )
    np.testing.assert_allclose(np.array(found), np.array(expected), rtol=1e-7)
