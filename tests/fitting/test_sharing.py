"""Outside a transform, records are padded and Python drives the fit. Neither may show."""

import jax
import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal

import jaxbcd as jb
from jaxbcd._filters import size_class

PLANT = jb.Model([jb.TransferFunction([2], [9, 1.5, 1])])
LATE = jb.Model([jb.TransferFunction([2], [9, 1.5, 1], 2.6, delay_range=(0, 8))])
FREE = {"offset": True, "initial_state": "estimate"}
CASES = {
    "plain": (PLANT, {}, {}),
    "foh": (PLANT, {"hold": "foh"}, {}),
    "periodic": (PLANT, {"hold": "periodic"}, {"offset": True}),
    "mask, steady": (PLANT, {"mask": True}, {"initial_state": "steady"}),
    "uneven, foh, state": (PLANT, {"t": True, "hold": "foh"}, FREE),
    "delay, state": (LATE, {}, FREE),
}


def record(system, samples, mask=False, t=False, hold="zoh"):
    rng = np.random.default_rng(samples)
    u, noise = rng.standard_normal((2, samples))
    clock = {"t": np.cumsum(rng.uniform(0.5, 1.5, samples))} if t else {"dt": 1}
    y = np.array(system.simulate(u, hold=hold, **clock)) + signal.lfilter([0.1], [1, -0.7], noise)
    return jb.Data(u, y, mask=rng.random(samples) > 0.1 if mask else None, hold=hold, **clock)


@pytest.mark.parametrize(
    "case",
    [pytest.param(c, marks=[pytest.mark.slow] * (c != "plain")) for c in CASES],
)
def test_similar_lengths_share_their_programs_and_give_what_jit_gives(case, programs):
    system, form, options = CASES[case]
    orders = [system.blocks[0].order]
    for samples in (296, 279, 401):
        del programs[:]
        data = record(system, samples, **form)
        result = jb.fit(data, orders, **options)
        assert "converged" in str(result) and jb.validate(result, data).fit_percent > 60
        assert samples == 296 or programs == []

    staged = jax.jit(lambda data: jb.fit(data, orders, **options))(data)
    assert jax.tree.structure(staged) == jax.tree.structure(result)
    for ours, theirs in zip(jax.tree.leaves(result), jax.tree.leaves(staged), strict=True):
        assert isinstance(ours, jax.Array) and ours.dtype == theirs.dtype
        assert_allclose(ours, theirs, rtol=1e-6, atol=1e-9)


@given(st.integers(20, 600))
def test_a_padded_period_is_filtered_as_by_the_dft(samples):
    u = np.random.default_rng(samples).standard_normal(samples)
    s = 2j * np.pi * np.fft.rfftfreq(samples)
    expected = np.fft.irfft(np.fft.rfft(u) * 2 / (9 * s**2 + 1.5 * s + 1), samples)
    assert_allclose(PLANT.simulate(u, dt=1, hold="periodic"), expected, atol=1e-11)


@given(st.integers(1, 10**7))
def test_the_ladder_of_lengths_wastes_little(samples):
    length = size_class(samples)
    assert size_class(length) == length >= samples
    assert length <= max(640, 2 * samples if samples < 4096 else 1.25 * samples + 128)


def test_a_fit_on_constants_inside_jit_is_staged():
    data = jb.Data(np.ones(50), oracle.simulate(PLANT, np.ones(50), np.arange(50.0)), dt=1)
    assert_allclose(jax.jit(lambda: jb.fit(data, PLANT).params)(), PLANT.params, rtol=1e-8)
