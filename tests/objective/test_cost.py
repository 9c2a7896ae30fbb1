import functools

import jax
import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxbcd as jb

DT, N = 0.05, 300
T = DT * np.arange(N)


def cost_at(params, model, data, **options):
    return jb.cost(model.with_params(params), data, **options)


autodiff = jax.jit(jax.grad(cost_at), static_argnames=("offset", "initial_state"))


def check_gradients(model, data, **options):
    params = np.asarray(model.params)
    value = functools.partial(cost_at, model=model, data=data, **options)
    # Derivatives in the logarithm of each parameter, so that they can be compared.
    analytic = params * jb.analytic_gradient(model, data, **options)
    differences = [(value(params + h) - value(params - h)) / 2e-7 for h in 1e-7 * np.diag(params)]
    size = np.abs(analytic).max()
    assert_allclose(
        params * autodiff(params, model, data, **options), analytic, atol=1e-9 * size, rtol=0
    )
    assert_allclose(differences, analytic, atol=1e-6 * size, rtol=0)


@pytest.mark.parametrize("poles, zeros", [(1, 1), (4, 1), (8, 8)])
@given(seed=st.integers(0, 2**32 - 1))
def test_three_gradients_agree(poles, zeros, seed):
    rng = np.random.default_rng(seed)
    model = jb.Model.miso(oracle.random_block(rng, poles, zeros), oracle.random_block(rng, 2, 0))
    check_gradients(model, jb.Data(rng.standard_normal((N, 2)), rng.standard_normal(N), dt=DT))


@pytest.mark.slow
def test_three_gradients_agree_on_records_from_the_lab():
    rng = np.random.default_rng(0)
    delayed = jb.TransferFunction([0.2, 0.5, 1], [0.3, 0.4, 1], 0.237, delay_range=(0, 1))
    model = jb.Model.additive(delayed, jb.TransferFunction([0.4], [0.2, 1, 0]))
    u, y = 2 + rng.standard_normal((2, N))
    records = [
        jb.Data(u, y, t=np.cumsum(rng.uniform(0.02, 0.1, N)), mask=rng.random(N) > 0.2, hold="foh"),
        jb.Data(u[:99], y[:99], dt=0.1, hold="periodic"),
    ]
    check_gradients(model, records, offset=True, initial_state="estimate")


def test_cost_is_the_mean_square_over_observed_samples():
    rng = np.random.default_rng(1)
    model, (u, y) = jb.Model([oracle.random_block(rng, 3, 1)]), rng.standard_normal((2, N))
    mask = rng.random(N) > 0.3
    errors = (y - oracle.simulate(model, u, T))[mask]
    data = jb.Data(u, np.where(mask, y, np.nan), dt=DT, mask=mask)
    assert_allclose(jb.cost(model, data), np.mean(errors**2), rtol=1e-12)
    assert_allclose(jb.cost(model, data, offset=True), np.var(errors), rtol=1e-12)
    assert np.isnan(jax.jit(lambda y: jb.cost(model, jb.Data(u, y, dt=DT)))(data.y))
