"""Plain `jax.vmap` shares its fits out among threads."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

import jaxbcd as jb
from jaxbcd._base import cores

DT, START = 0.1, jb.TransferFunction([1.0], [1.5, 1])
U = np.random.default_rng(0).standard_normal(200)


def outputs(count):
    """Lags with gains of 1, 2, 3 and so on, so that a member in the wrong place shows."""
    clean = signal.lsim(([1], [2, 1]), U, DT * np.arange(len(U)), interp=False)[1]
    noise = np.random.default_rng(1).normal(0, 0.002, (count, len(U)))
    return np.arange(1, count + 1)[:, None] * clean + noise


def fit(y):
    return jb.fit(jb.Data(U, y, DT), START)


@pytest.mark.parametrize("count", [1, 37])
def test_each_member_equals_its_single_fit(count):
    ys = outputs(count)
    batch, single = jax.vmap(fit)(ys), [fit(y) for y in ys]
    np.testing.assert_allclose(batch.params[:, 1], np.arange(1, count + 1), rtol=0.01)
    for name in ("params", "std", "cost", "converged"):
        np.testing.assert_allclose(getattr(batch, name), [getattr(r, name) for r in single], 1e-7)


def test_a_bad_member_spoils_no_other():
    ys = outputs(4)
    ys[2] = 0
    assert jax.vmap(fit)(ys).converged.tolist() == [True, True, False, True]


def test_two_members_run_at_once(monkeypatch):
    monkeypatch.setattr(cores, "core_count", lambda: 2)
    both = threading.Barrier(2, timeout=60)

    def program(count, rows, shared):
        if count:
            both.wait()
        return 2 * rows

    doubled = jax.vmap(lambda x: cores.on_every_core(jnp.negative, program, x))(jnp.arange(2.0))
    assert doubled.tolist() == [0, 2]


def test_an_error_in_any_thread_reaches_the_caller():
    def program(count, rows, shared):
        if count and rows[0] == 0:
            raise MemoryError("too large")
        return rows

    with pytest.raises(MemoryError, match="too large"):
        jax.vmap(lambda x: cores.on_every_core(jnp.negative, program, x))(jnp.arange(99.0))


@pytest.mark.slow
def test_it_nests_and_has_derivatives():
    ys = jnp.asarray(outputs(4))

    def gain(scale, y):
        return fit(scale * y).params[1]

    gains = jax.vmap(gain, (None, 0))
    expected = gains(1.0, ys)
    nested = jax.vmap(gains, (0, None))(jnp.array([1.0, 3.0]), ys)
    np.testing.assert_allclose(nested, np.outer([1, 3], expected), rtol=1e-7)
    # The gain is in proportion to the output.
    np.testing.assert_allclose(jax.vmap(jax.grad(gain), (None, 0))(1.0, ys), expected, rtol=1e-6)
    total = jax.grad(lambda scale: gains(scale, ys).sum())(1.0)
    np.testing.assert_allclose(total, expected.sum(), rtol=1e-6)
