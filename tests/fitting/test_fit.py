import subprocess
import sys

import jax
import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, signal

import jaxbcd as jb
from benchmarks import baseline

N, DT = 2000, baseline.DT
START = oracle.as_model(baseline.START)
(U, _), Y = baseline.realisation(0, N)
DATA = jb.Data(U, Y, dt=DT)


def errors(params):
    return Y - sum(baseline.simulate((theta, 2), U, DT) for theta in params.reshape(2, 3))


@pytest.fixture(scope="module")
def result():
    return jb.fit(DATA, START)


def test_figures_match_scipy_least_squares(result):
    peer = optimize.least_squares(errors, np.array(result.params), "3-point", x_scale="jac")
    variance = peer.fun @ peer.fun / (N - 6)
    assert_allclose(result.params, peer.x, rtol=1e-6)
    assert_allclose(result.cost, np.mean(peer.fun**2), rtol=1e-9)
    assert_allclose(result.covariance, variance * np.linalg.inv(peer.jac.T @ peer.jac), rtol=5e-3)
    assert_allclose(result.std**2, np.diag(result.covariance))
    assert_allclose(result.fit_percent, 100 * (1 - np.linalg.norm(peer.fun) / np.sqrt(N) / Y.std()))
    assert_allclose(result.simulate(DATA), Y - peer.fun, atol=1e-5)
    assert_allclose(result.bic, N * np.log(result.cost) + 6 * np.log(N))


def test_modes_have_standard_errors(result):
    draws = np.random.default_rng(0).multivariate_normal(result.params, result.covariance, 20000)
    frequency = draws[:, [1, 4]] ** -0.5
    assert_allclose(result.modes().frequency_std, frequency.std(0), rtol=0.03)
    assert_allclose(
        result.modes().damping_std, (draws[:, [0, 3]] * frequency / 2).std(0), rtol=0.03
    )


def test_a_printed_result_shows_blocks_modes_errors_fit_and_status(result):
    text = str(result)
    assert "Status: converged" in text and f"Fit: {result.fit_percent:.2f} %" in text
    assert f"{result.params[4]:.6g} ± {result.std[4]:.2g}" in text
    assert "Block 1, input 0" in text and f"mode at {result.params[4] ** -0.5:.6g}" in text
    assert result.notices == ()


@given(st.lists(st.integers(-9, 9), min_size=3, max_size=3))
def test_units_do_not_matter(result, exponents):
    time, drive, output = 10.0 ** np.array(exponents)
    scale = np.tile([time, time**2, output / drive], 2)
    scaled = jb.fit(
        jb.Data(U * drive, Y * output, dt=DT * time), START.with_params(START.params * scale)
    )
    assert scaled.converged
    assert_allclose(scaled.params, result.params * scale, rtol=1e-8)
    assert_allclose(scaled.std, result.std * scale, rtol=1e-6)


@pytest.fixture(scope="module")
def fit_many():
    return jax.jit(jax.vmap(lambda u, y: jb.fit(jb.Data(u, y, dt=DT), START)))


def test_bad_members_of_a_batch_leave_the_others_untouched(result, fit_many):
    spoilt = np.where(np.arange(N) == 7, np.nan, Y)
    batch = fit_many(np.tile([U, 0 * U, U], (100, 1)), np.tile([spoilt, Y, Y], (100, 1)))
    expected = [jb.Status.NOT_FINITE, jb.Status.NOT_EXCITED, jb.Status.CONVERGED]
    assert_array_equal(batch.status[:3], expected)
    assert_allclose(batch.params[2], result.params, rtol=1e-9)
    assert "100 converged, 100 not excited, 100 not finite" in str(batch)


def test_standard_errors_allow_for_coloured_noise(fit_many):
    rng, system = np.random.default_rng(1), oracle.as_model(baseline.SYSTEM)
    noise = 0.03 * signal.lfilter([1], [1, -0.9], rng.standard_normal((300, N)))
    batch = fit_many(np.tile(U, (300, 1)), system.simulate(U, dt=DT) + noise)
    assert batch.converged.all()
    # Taking this noise for white would make the errors four times too small.
    assert_allclose(batch.std.mean(0), batch.params.std(0), rtol=0.2)


def test_fixed_values_and_bounds_match_scipy():
    bounds = {"frequency[1]": (6.35, 7), "a1[0]": (None, 1)}
    result = jb.fit(DATA, START, fixed={"gain[0]": 2.1}, bounds=bounds)
    peer = optimize.least_squares(
        lambda free: errors(np.insert(free, 2, 2.1)),
        np.delete(result.params, 2) * 0.999,
        "3-point",
        bounds=([0, 0, 0, 7.0**-2, -np.inf], [1, np.inf, np.inf, 6.35**-2, np.inf]),
        x_scale="jac",
        ftol=1e-14,
    )
    assert result.converged and result.params[2] == 2.1 and result.std[2] == 0
    assert_allclose(np.delete(result.params, 2), peer.x, rtol=1e-4)
    assert [notice[:21] for notice in result.notices] == ["a2[1] is at its bound"]
    kept = jb.fit(DATA, START, fixed=["b0[1]", 0])
    assert_array_equal(kept.params[np.array([0, 5])], START.params[np.array([0, 5])])


@pytest.mark.parametrize("solver", [jb.Joint(), jb.BlockDescent()], ids=["joint", "srivc"])
def test_float32_data_is_fitted_in_float32(result, solver):
    single = jb.fit(jb.Data(U.astype("f4"), Y.astype("f4"), dt=DT), START, solver=solver)
    assert single.converged and single.params.dtype == single.std.dtype == np.float32
    assert np.all(np.abs(single.params - result.params) < 0.02 * result.std)


def test_import_is_light_and_truncation_warns_once():
    program = (
        "import sys, jax, numpy, jaxbcd\n"
        "assert not jax.config.jax_enable_x64\n"
        "assert not {'matplotlib', 'pandas', 'control'} & set(sys.modules)\n"
        "jaxbcd.Data([1.0], [1.0], dt=1)\n"
        "print('lists are quiet', file=sys.stderr)\n"
        "jaxbcd.Data(numpy.ones(3), numpy.ones(3), dt=1)\n"
        "jaxbcd.Data(numpy.ones(4), numpy.ones(4), dt=1)\n"
    )
    run = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    )
    before, after = run.stderr.split("lists are quiet")
    assert "jax_enable_x64" not in before and after.count('"jax_enable_x64", True') == 1


@pytest.mark.parametrize(
    "data, start, options, cause",
    [
        (DATA[:5], START, {}, "5 observed samples for 6 parameters"),
        (DATA[:9], START, {"initial_state": "estimate"}, "for 10 parameters"),
        (DATA, [(2, 2), (1, 1)], {}, "both biproper"),
        (DATA, [(1, 2)], {}, "improper"),
        (DATA, [2, 0], {}, r"\(poles, zeros\)"),
        (DATA, [], {}, "neither a Model nor orders"),
        (DATA, [(500, 0)], {}, "the limits are"),
        ((U, Y), START, {}, "must be a Data"),
        (DATA, jb.Model.miso(*START.blocks), {}, "reads input column 1"),
        (jb.Data(np.c_[U, U], Y, dt=1), [(1, 0)] * 3, {}, "inputs="),
        ([DATA, jb.Data(np.c_[U, U], Y, dt=1)], START, {}, "same inputs"),
        (DATA, START, {"inputs": [0, 0]}, "goes with orders"),
        (DATA, START, {"solver": "srivc"}, "BlockDescent"),
        (DATA, START, {"solver": jb.BlockDescent(blocks=[2])}, "counted from 0"),
        (DATA, START, {"offset": 3.0}, "subtract a known offset"),
        (DATA, START, {"initial_state": "rest"}, '"steady"'),
        (DATA, START, {"derivative": "exact"}, '"unrolled"'),
        (DATA, START, {"fixed": ["c0[0]"]}, r"Use one of a1\[0\]"),
        (DATA, START, {"bounds": {"a1[0]": (2, 1)}}, "holds no number"),
        (DATA, START, {"fixed": {"a1[0]": -1}}, "must be positive"),
        (DATA, [(2, 0)], {"fixed": ["a1[0]"]}, "no starting values"),
    ],
)
def test_bad_arguments_name_their_cause(data, start, options, cause):
    with pytest.raises(ValueError, match=cause):
        jb.fit(data, start, **options)
