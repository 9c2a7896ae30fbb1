"""Standard errors of any function of a model, and models drawn from the covariance."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal
from systems import complex_noise, response_of, structure

import jaxbcd as jb

KEY, OMEGA = jax.random.key(0), np.linspace(20, 1200, 120)
U = np.random.default_rng(0).standard_normal(500)
CLEAN = signal.lsim(([2.0], [0.25, 0.2, 1]), U, 0.1 * np.arange(500), interp=False)[1]


def record(seed):
    return jb.Data(U, CLEAN + 0.1 * np.random.default_rng(seed).standard_normal(500), 0.1)


@pytest.fixture(scope="module")
def result():
    return jb.fit(record(1), [(2, 0)])


def peak(model):
    """The height of the resonance, in closed form."""
    a1, a2, gain = model.params
    damping = a1 / (2 * a2**0.5)
    return gain / (2 * damping * (1 - damping**2) ** 0.5)


@pytest.mark.slow
def test_the_error_is_the_spread_of_repeated_experiments(result):
    values = [peak(jb.fit(record(seed), result.model).model) for seed in range(200)]
    value, std = result.derived(peak)
    assert value == peak(result.model)
    # 200 runs give a spread to 5 %, and one record its own error to about as much.
    assert std == pytest.approx(np.std(values), rel=0.2)


def test_pytrees_and_complex_values_keep_their_form(result):
    def several(model):
        response = model.frequency_response(np.array([1.0, 2.0]))
        return {
            "modes": model.modes(),
            "response": response,
            "parts": (response.real, response.imag),
        }

    _, std = result.derived(several)
    np.testing.assert_allclose(std["modes"].damping, result.modes().damping_std, rtol=1e-9)
    np.testing.assert_allclose(std["response"], np.hypot(*std["parts"]), rtol=1e-12)
    assert std["response"].shape == (2,) and std["modes"].block == 0


def test_draws_have_the_mean_and_the_covariance(result):
    models = result.sample(KEY, 20_000)
    whitened = np.linalg.solve(
        np.linalg.cholesky(result.covariance), np.asarray(models.params - result.params).T
    )
    np.testing.assert_allclose(whitened @ whitened.T / 20_000, np.eye(3), atol=0.04)
    np.testing.assert_allclose(jax.vmap(peak)(models).std(), result.derived(peak)[1], rtol=0.03)


def test_a_fixed_parameter_stays_and_no_delay_is_negative():
    order = jb.Order(2, delay=(0, 0.3))
    delayed = jb.TransferFunction([2.0], [0.25, 0.2, 1], 0.001).frequency_response(OMEGA / 300)
    noisy = delayed + 0.05 * complex_noise(np.random.default_rng(0), OMEGA.shape)
    frf = jb.FrequencyData(noisy, omega=OMEGA / 300, weight="uniform")
    result = jb.fit(frf, [order], fixed={"gain[0]": 2.0})
    assert result.params[3] < 2 * result.std[3]
    drawn = np.asarray(result.sample(KEY, 500).params)
    assert (drawn[:, 2] == 2).all() and drawn[:, 3].min() == 0 < drawn[:, 3].max()
    assert result.derived(lambda model: model.params[2])[1] == 0


def test_an_undetermined_parameter_counts_only_where_it_has_an_effect():
    data = jb.Data(np.c_[U, 0 * U], record(1).y, 0.1)
    start = jb.Model.miso(*[jb.TransferFunction([2.0], [0.25, 0.2, 1])] * 2)
    with pytest.warns(jb.FitWarning):
        result = jb.fit(data, start)
    _, std = result.derived(lambda model: model.frequency_response(1.0))
    assert 0 < std[0] < 0.1 and std[1] == np.inf
    with pytest.raises(ValueError, match=r"do not determine a1\[1\]"):
        result.sample(KEY, 3)
    assert np.isnan(jax.jit(lambda r: r.sample(KEY, 3))(result).params[:, 3:]).all()


@pytest.mark.slow
def test_a_modal_model_with_many_parameters():
    clean = response_of(structure(0, outputs=14), OMEGA)
    noise = 0.03 * abs(clean).mean() * complex_noise(np.random.default_rng(0), clean.shape)
    result = jb.fit(jb.FrequencyData(clean + noise, omega=OMEGA, weight="uniform"), jb.Modal(3))
    assert len(result.params) > 100
    _, std = result.derived(lambda model: model.modes().shape[1, :2])
    np.testing.assert_allclose(std, result.modes().shape_std[1, :2], rtol=1e-6)
    np.testing.assert_allclose(result.sample(KEY, 4000).params.std(0), result.std, 0.06, 1e-12)


@pytest.mark.slow
def test_they_work_under_jit_vmap_and_grad(result):
    def errors(factor):
        """Scaling the covariance by factor² scales both by factor."""
        scaled = result._replace(std=factor * result.std, _covariance=factor**2 * result.covariance)
        return jnp.stack([scaled.derived(peak)[1], scaled.sample(KEY, 50).params[:, 0].std()])

    np.testing.assert_allclose(jax.jit(jax.jacrev(errors))(1.0), errors(1.0), rtol=1e-6)
    batch = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), result)
    np.testing.assert_allclose(batch.derived(peak)[1], 2 * [result.derived(peak)[1]])
    drawn = batch.sample(KEY, 5).params
    assert drawn.shape == (2, 5, 3) and (drawn[0] != drawn[1]).all()


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda r: r.derived("gain"), "Pass a function of the model"),
        (lambda r: r.derived(lambda model: None), "Return a number"),
        (lambda r: r.derived(lambda model: np.sqrt(model.params)), "jax.numpy"),
        (lambda r: r.derived(lambda model: float(model.params[0])), "jax.numpy"),
        (lambda r: r.sample(KEY, 0), "count is 0"),
        (lambda r: r.sample(3, 10), r"jax.random.key\(0\)"),
    ],
)
def test_bad_arguments_name_their_remedy(result, call, message):
    with pytest.raises(ValueError, match=message):
        call(result)
