import jax
import numpy as np
import pytest
from scipy import signal

import jaxbcd as jb
from jaxbcd import signals, theory

KEY = jax.random.key(0)


@pytest.mark.parametrize("sweep", ["logarithmic", "linear"])
def test_a_chirp_is_scipys_and_has_the_spectrum_that_theory_assumes(sweep):
    source, t = signals.chirp((0.5, 20), amplitude=3, sweep=sweep), 0.1 * np.arange(50_000)
    expected = 3 * signal.chirp(t, 0.25 / np.pi, 5000, 10 / np.pi, sweep, phi=-90)
    np.testing.assert_allclose(source(KEY, len(t), 0.1), expected, atol=1e-8)
    traced = jax.jit(source, static_argnums=1)
    np.testing.assert_allclose(traced(KEY, len(t), 0.1), expected, atol=1e-8)
    assert np.isnan(traced(KEY, len(t), 0.2)).all()
    b, a, _ = signal.cont2discrete(([1], [0.25, 0.2, 1]), 0.1)
    level = 10 * np.log10(np.mean(signal.lfilter(b[0], a, expected) ** 2))
    system = jb.TransferFunction([1], [0.25, 0.2, 1])
    assert theory.snr_db(system, 0.1, 1.0, u=source) == pytest.approx(level, abs=0.05)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: signals.chirp((2, 1)), "low below high"),
        (lambda: signals.chirp((0, 1)), "cannot start at 0"),
        (lambda: signals.chirp((1, 2), sweep="log"), "sweep is 'log'"),
        (lambda: signals.chirp((1, 2))(KEY, 10), "Pass dt"),
        (lambda: signals.chirp((1, 40))(KEY, 10, 0.1), "Nyquist"),
    ],
)
def test_bad_chirps_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
