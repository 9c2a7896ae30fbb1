"""Modes and several outputs get the covariance, the statuses and the notices of plain blocks."""

import numpy as np
import pytest
from scipy import linalg, signal
from systems import DT, complex_noise, outputs_of, structure

import jaxbcd as jb
from jaxbcd import Status

pytestmark = pytest.mark.filterwarnings("ignore::jaxbcd.FitWarning")
N = 1000
MODE, T = structure(0, (400,), outputs=2, inputs=1), DT * np.arange(N)
U, FORCE, *SENSORS = np.random.default_rng(0).standard_normal((4, N))
CLEAN = outputs_of(MODE, U[:, None])
NOISE = 0.05 * CLEAN.std(axis=0) * np.transpose(SENSORS)


def fit(y, u=U, start=None, **options):
    return jb.fit(jb.Data(u, y, DT), start or jb.Modal(1), **options)


def says(result, words):
    return any(words in notice for notice in result.notices)


def test_one_mode_has_the_errors_of_the_block_that_it_is():
    y = outputs_of(MODE, (U + 0.05 * FORCE)[:, None])[:, 0] + 0.2 * NOISE[:, 0]
    modal, block = fit(y), fit(y, start=(2, 2))

    def response(model):
        return model.frequency_response(np.array([100.0, 400.0])).ravel()

    for name in ("frequency_std", "damping_std"):
        np.testing.assert_allclose(*(getattr(r.modes(), name) for r in (modal, block)), rtol=1e-3)
    np.testing.assert_allclose(modal.derived(response)[1], block.derived(response)[1], rtol=1e-3)


@pytest.mark.parametrize("is_shared", [False, True], ids=["own noise", "shared noise"])
def test_the_errors_are_the_sandwich_of_the_true_noise(is_shared):
    """One sensor's noise is loud at the mode, and the other's quiet; or both sense the first's."""
    dens = [1, -1.5, 0.8], [1, 0.7, 0]
    mixing = np.array([[1, 0], [1, 0.05]] if is_shared else np.eye(2)) * NOISE.std(axis=0)[:, None]
    shaping = [
        linalg.toeplitz(signal.lfilter([1], den, np.eye(1, N)[0]), np.zeros(N)) for den in dens
    ]
    to_noise = np.block(
        [[weight * s for weight, s in zip(row, shaping, strict=True)] for row in mixing]
    )
    to_noise[N:] *= np.sign(CLEAN[:, 0] @ CLEAN[:, 1])
    result = fit(CLEAN + (to_noise @ np.ravel(SENSORS)).reshape(2, N).T)
    free = np.flatnonzero(result.std > 0)

    def outputs(params):
        return np.ravel(result.model.with_params(params).simulate(U, DT), "F")

    steps = np.diag(1e-3 * result.std)[free]
    slopes = np.array(
        [(outputs(result.params + h) - outputs(result.params - h)) / (2 * h.sum()) for h in steps]
    )
    weighted = slopes / np.repeat((to_noise**2).sum(axis=1).reshape(2, N).mean(axis=1), N)
    influence = np.linalg.solve(weighted @ slopes.T, weighted) @ to_noise
    np.testing.assert_allclose(result.std[free], np.linalg.norm(influence, axis=1), rtol=0.2)


def test_a_sound_record_has_no_notice():
    assert (result := fit(CLEAN + NOISE)).converged and result.notices == ()


@pytest.mark.parametrize(
    ("extra", "words"),
    [
        (np.ones(N), "offset=True"),
        (T - 0.5, "drift=True"),
        (3 * np.exp(-30 * T), 'initial_state="estimate"'),
        (5.0 * (np.arange(N) == 700), "sample 700 of output 1"),
        (signal.lfilter([0.05], [1, -0.95], U), "depends on the input"),
    ],
    ids=["offset", "drift", "transient", "spike", "missing pole"],
)
def test_what_spoils_one_output_is_named(extra, words):
    assert says(fit(CLEAN + NOISE + np.outer(extra, [0, CLEAN[:, 1].std()])), words)


def test_feedback_is_named():
    disturbance = signal.lfilter([1], [1, -0.5], 10 * NOISE[:, 0])
    u = U - np.r_[0, disturbance[:-1]] / disturbance.std()
    assert says(fit(outputs_of(MODE, u[:, None]) + NOISE + disturbance[:, None], u), "follows")


@pytest.mark.parametrize("start", [jb.Modal(1), [(2, 1)]], ids=["modal", "orders"])
@pytest.mark.parametrize("growth", [1.0, 8.0])
def test_an_unstable_plant_is_called_so(start, growth):
    y = outputs_of((np.array([growth + 400j]), *MODE[1:]), U[:, None])
    assert fit(y + NOISE, start=start).status == Status.UNSTABLE


def test_an_unstable_response_is_called_so():
    omega = np.linspace(20, 800, 100)
    clean = np.outer(1 / (1.6e5 - 2j * omega - omega**2), [1, -2])[..., None]
    noisy = clean * (1 + 0.01 * complex_noise(np.random.default_rng(0), clean.shape))
    frf = jb.FrequencyData(noisy, omega=omega)
    assert jb.fit(frf, jb.Modal(1, shapes="real")).status == Status.UNSTABLE


def test_a_still_input_and_a_value_that_is_not_finite_are_called_so():
    assert fit(NOISE, 0 * U).status == Status.NOT_EXCITED
    broken = jb.Data(U, CLEAN, DT)._replace(y=np.where(T[:, None] > 0.5, np.nan, CLEAN))
    assert jb.fit(broken, jb.Modal(1)).status == Status.NOT_FINITE


@pytest.mark.slow
def test_a_reference_that_explains_nothing_is_called_so():
    data = jb.Data(U, CLEAN + NOISE, DT, reference=FORCE)
    assert jb.fit(data, jb.ModalModel(*MODE)).status == Status.WEAK_REFERENCE


def test_an_input_that_never_moves_is_named():
    assert says(fit(CLEAN + NOISE, np.c_[U, 0 * U]), "Input 1 never moves")
