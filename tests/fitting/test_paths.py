"""`outputs=`: a matrix of paths, each with its own poles and delay."""

import control
import jax
import numpy as np
import pytest
from scipy import signal
from systems import central_difference

import jaxbcd as jb

pytestmark = pytest.mark.filterwarnings("error::jaxbcd.FitWarning")
# Listed out of order, so that no path has its block's number: gain, lag, delay, input, output.
PATHS = [
    (6.6, 10.9, 7, 0, 1),
    (12.8, 16.7, 1, 0, 0),
    (-19.4, 14.4, 3, 1, 1),
    (-18.9, 21.0, 3, 1, 0),
]
GAINS, LAGS, DELAYS, INPUTS, OUTPUTS = map(list, zip(*PATHS, strict=True))
TRUTH = np.r_[np.c_[LAGS, GAINS].ravel(), DELAYS]
LAG, WIRING = jb.Order(1, delay=(0, 10)), {"inputs": INPUTS, "outputs": OUTPUTS}


def outputs_of(u):
    y = np.zeros((len(u), 2))
    for gain, lag, delay, column, output in PATHS:
        pole = np.exp(-1 / lag)
        y[:, output] += signal.lfilter(
            [0] * (delay + 1) + [gain * (1 - pole)], [1, -pole], u[:, column]
        )
    return y


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    u = np.repeat(rng.choice([-1.0, 1.0], (60, 2)), 10, axis=0)
    return jb.Data(u, outputs_of(u) + [5, -2] + [0.1, 0.4] * rng.standard_normal((600, 2)), dt=1)


@pytest.fixture(scope="module")
def result(data):
    return jb.fit(data, [LAG] * 4, **WIRING, offset=True)


def test_each_path_gets_its_own_lag_and_delay(data, result):
    assert np.all(abs(result.params - TRUTH) < 4 * result.std) and np.all(result.std < 0.3)
    assert np.all(abs(result.offset - np.array([5, -2])) < 4 * result.offset_std)
    alone = jb.fit(jb.Data(data.u, data.y[:, 1], dt=1), [LAG] * 2, offset=True)
    places = np.array([0, 1, 4, 5, 8, 10])
    np.testing.assert_allclose(result.covariance[np.ix_(places, places)], alone.covariance)
    variances = np.var(np.asarray(data.y - result.simulate(data)), axis=0)
    np.testing.assert_allclose(result.cost, np.sqrt(variances.prod()))
    np.testing.assert_allclose(jb.cost(result.model, data, offset=True), result.cost)
    assert result.notices == () and "Block 0, input 0 to output 1:" in str(result)


def test_the_model_simulates_and_responds_as_its_paths(data):
    blocks = [jb.TransferFunction(gain, [lag, 1], delay) for gain, lag, delay, *_ in PATHS]
    model, s = jb.Model(blocks, **WIRING), 0.3j
    np.testing.assert_allclose(
        model.simulate(data.u, dt=1), outputs_of(np.asarray(data.u)), atol=1e-9
    )
    expected = np.zeros((2, 2), complex)
    expected[OUTPUTS, INPUTS] = GAINS * np.exp(-s * np.array(DELAYS)) / (s * np.array(LAGS) + 1)
    for same in (model, model.combined(), model.to_modal()):
        np.testing.assert_allclose(same.frequency_response(s.imag), expected)
    exported = jb.to_control(model, dt=1, form="tf")
    assert len(exported.den[1][0]) == 2 + DELAYS[0]
    states = jb.to_control(model, dt=1, form="ss")
    np.testing.assert_allclose(exported(np.exp(s)), states(np.exp(s)))
    response = control.forced_response(states, U=np.asarray(data.u).T).outputs
    np.testing.assert_allclose(response.T, outputs_of(np.asarray(data.u)), atol=1e-8)


def test_a_result_is_saved_validated_and_drawn(data, result, tmp_path):
    jb.save(tmp_path / "paths.json", result)
    loaded = jb.load(tmp_path / "paths.json")
    assert str(loaded) == str(result) and loaded.model.outputs == tuple(OUTPUTS)
    np.testing.assert_array_equal(loaded.simulate(data), result.simulate(data))
    np.testing.assert_allclose(jb.validate(loaded, data).fit_percent, result.fit_percent)
    panels = jb.plot.bode(result).ravel()
    assert sum(bool(panel.lines) for panel in panels) == 8


def test_a_notice_names_the_block_as_the_user_numbered_it(data):
    result = jb.fit(data, [LAG] * 4, **WIRING, offset=True, bounds={"delay[2]": (0, 2)})
    assert [notice[:35] for notice in result.notices] == ["Output 1: delay[2] is at its bound."]


def test_one_failed_output_fails_the_fit(data):
    dead = jb.Data(data.u * np.array([1, 0]), outputs_of(data.u * np.array([1, 0])), dt=1)
    with pytest.warns(jb.FitWarning):
        result = jb.fit(dead, [LAG] * 2, inputs=[0, 1], outputs=[0, 1])
    assert result.status == jb.Status.NOT_EXCITED
    assert "Output 1: The fit has not converged (not excited)." in result.notices


@pytest.mark.slow
def test_paths_under_jit_vmap_and_grad(data):
    start = jb.Model(
        [jb.TransferFunction(g, [lag, 1], delay) for g, lag, delay, *_ in PATHS], **WIRING
    )

    def gains(y):
        return jb.fit(jb.Data(data.u, y, dt=1), start, offset=True).params[1::2].sum()

    batch, direction = np.stack([data.y, 2 * data.y]), np.cos(np.asarray(data.y))
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(gains)))(batch)
    np.testing.assert_allclose(values, np.array([1, 2]) * gains(data.y))
    expected = central_difference(gains, batch[0], direction, 1e-4)
    np.testing.assert_allclose(np.sum(slopes[0] * direction), expected, rtol=1e-5)


@pytest.mark.slow
def test_a_study_of_paths_is_of_their_parameters():
    system = jb.Model([jb.TransferFunction(g, [lag, 1]) for g, lag, *_ in PATHS], **WIRING)
    study = jb.monte_carlo(
        jax.random.key(0), system, system, runs=40, samples=400, dt=1, noise_std=0.1
    )
    np.testing.assert_array_equal(study.truth, TRUTH[:8])
    np.testing.assert_allclose(study.params.std(axis=0), study.std.mean(axis=0), rtol=0.45)


@pytest.mark.parametrize(
    ("start", "outputs", "cause"),
    [
        ([LAG] * 2, [0], "each block feeds"),
        ([LAG] * 2, [0, 2], "No block feeds output 1"),
        ([LAG] * 2, [0, 0], "same outputs"),
        (jb.Modal(1), [0], "shared by all outputs"),
        (jb.TransferFunction(1, [1, 1]), [0], "goes with orders"),
    ],
)
def test_bad_wiring_is_refused(data, start, outputs, cause):
    with pytest.raises(ValueError, match=cause):
        jb.fit(data, start, outputs=outputs)
