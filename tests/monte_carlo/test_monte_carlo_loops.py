"""Studies under a controller, with a noise model, and of modes."""

import jax
import numpy as np
import pytest
from scipy import signal
from systems import DT, PI, loop, structure

import jaxbcd as jb
from jaxbcd._monte_carlo.loop import closed_loop

PLANT = jb.TransferFunction([1.5], [100, 25, 1])
SETTINGS = {"samples": 3000, "dt": 1.0, "noise_std": 0.2, "noise": jb.signals.coloured(0.9)}


def test_the_loop_is_scipys():
    r, v = np.random.default_rng(0).standard_normal((2, 200))
    expected = loop(([1.5], [100, 25, 1]), 1.0, PI, signal.lfilter(*PI, r), v)
    np.testing.assert_allclose(
        closed_loop(jb.Model([PLANT]), PI, 1.0, "zoh").respond(r, v), expected, atol=1e-9
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"noise_model": (1, 0)}, {"controller": PI}], ids=["noise", "loop"]
)
def test_intervals_cover(options):
    study = jb.monte_carlo(jax.random.key(1), PLANT, PLANT, runs=2000, **SETTINGS, **options)
    assert study.converged.mean() > 0.995 and np.all(abs(study.coverage() - 0.95) < 0.02)
    if "noise_model" in options:
        # Whitening the noise is filtering the input, which gives the bound of such records.
        u = signal.lfilter([1, -0.9], 1, np.random.default_rng(0).standard_normal(300_000))
        variances = np.diag(jb.theory.cramer_rao(PLANT, 1.0, u=u)) * 0.2**2 * (1 - 0.81) / 3000
        np.testing.assert_allclose(study.spread, np.sqrt(variances), rtol=0.06)


@pytest.mark.slow
def test_a_study_of_modes():
    poles, *vectors = structure(0, (420, 150))
    system = jb.ModalModel(poles, *vectors)
    study = jb.monte_carlo(
        jax.random.key(0),
        system,
        system,
        runs=400,
        samples=1000,
        dt=DT,
        noise_std=[0.01, 0.02, 0.03, 0.04],
    )
    assert study.param_names[:2] == ("frequency[0]", "frequency[1]") and study.converged.all()
    np.testing.assert_allclose(study.truth[:2], [150, 420])
    assert abs(study.coverage().mean() - 0.95) < 0.02


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"controller": ([50, -45], [1, -1])}, "not stable"),
        ({"controller": ([1, 2], [1])}, "looks ahead"),
        ({"controller": 3}, "num, den"),
        ({"controller": PI, "hold": "foh"}, "zoh"),
        ({"noise_std": [1, 2]}, "each output"),
    ],
)
def test_bad_loops_name_their_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        jb.monte_carlo(jax.random.key(0), PLANT, PLANT, runs=2, **SETTINGS | options)
