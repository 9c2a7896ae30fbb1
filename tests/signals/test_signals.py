import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from jaxbcd import signals

KEY = jax.random.key(0)
SOURCES = [
    lambda: signals.white(2),
    lambda: signals.coloured([0.5 + 0.4j, 0.5 - 0.4j], zero=-1, std=2),
    lambda: signals.prbs(2, clock=3),
    lambda: signals.multisine([3, 7.0], std=2),
    lambda: signals.multisine(band=(2, 9), period=128, std=2),
]


@functools.cache
def keys():
    """As raw data, which is cut without a compilation."""
    return np.asarray(jax.random.key_data(jax.random.split(KEY, 20_000)))


def draws(source, runs, samples, dt=0.1):
    draw = jax.vmap(lambda key, dt: source(key, samples, dt), (0, None))
    return np.asarray(jax.jit(draw)(keys()[:runs], dt))


@pytest.mark.parametrize("make", SOURCES)
def test_sources_are_values_and_pure_functions(make):
    source = make()
    assert source == make() and hash(source) == hash(make()) and repr(source) == repr(make())
    assert "0x" not in repr(source)
    with pytest.raises(dataclasses.FrozenInstanceError):
        source.std = 1
    batch = draws(source, 200, 256)
    assert batch.dtype == np.float64 and batch.std() == pytest.approx(2, rel=0.02)
    if not source._needs_exact_length:
        shorter = jax.jit(source, static_argnums=1)(keys()[3], 100)
        np.testing.assert_allclose(shorter, batch[3, :100], atol=1e-12)


@pytest.mark.filterwarnings("error")
def test_sources_follow_the_default_precision():
    with jax.enable_x64(False):
        for make in SOURCES:
            drawn = jax.eval_shape(lambda dt, make=make: make()(KEY, 256, dt), 0.1)
            assert (drawn.dtype, drawn.shape, drawn.weak_type) == (jnp.float32, (256,), False)


@pytest.mark.parametrize(
    ("poles", "zeros"),
    [([0.99], [0.5, 1j, -1j]), signal.butter(8, 0.02, output="zpk")[1::-1]],
)
def test_coloured_noise_is_stationary_from_the_first_sample(poles, zeros):
    sections = signal.zpk2sos(zeros, poles, 1)
    response = signal.sosfilt(sections, signal.unit_impulse(5000))
    correlation = np.correlate(response, response, "full")[4999:] / (response @ response)
    batch = draws(signals.coloured(poles, zeros), 20_000, 70)
    lags = np.abs(np.arange(70) - np.arange(70)[:, None])
    np.testing.assert_allclose(batch.T @ batch / len(batch), correlation[lags], atol=0.05)
    frequency, gain = signal.sosfreqz(sections, 64)
    density = signals.coloured(poles, zeros)._spectrum(None).at(frequency)
    np.testing.assert_allclose(density, np.abs(gain) ** 2 / (response @ response), 1e-8, 1e-12)


def test_prbs_has_maximum_length_and_every_shift():
    batch = draws(signals.prbs(bits=5, clock=2), 400, 124)
    np.testing.assert_array_equal(batch[:, ::2], batch[:, 1::2])
    np.testing.assert_array_equal(batch[:, :62], batch[:, 62:])
    ticks = batch[0, :62:2]
    assert [ticks @ np.roll(ticks, lag) for lag in range(31)] == [31] + [-1] * 30
    assert {tuple(row[:62:2]) for row in batch} == {tuple(np.roll(ticks, k)) for k in range(31)}


@pytest.mark.parametrize(
    "source", [signals.prbs(2, bits=4, clock=4), signals.multisine([3, 7], period=60, std=2)]
)
def test_line_spectra_are_those_of_the_draws(source):
    frequency, power = signal.periodogram(
        draws(source, 1, 60)[0], 2 * np.pi, detrend=False, scaling="spectrum"
    )
    lines = source._spectrum(0.1)
    np.testing.assert_allclose(lines.frequency, frequency[power > 1e-20])
    np.testing.assert_allclose(lines.power, power[power > 1e-20])


@given(st.integers(1, 20), st.integers(1, 11), st.floats(-6, 6))
def test_a_band_holds_the_lines_on_its_edges_in_any_units(first, more, exponent):
    dt = 10**exponent
    spacing = 2 * np.pi / (64 * dt)
    source = signals.multisine(band=(first * spacing, (first + more) * spacing))
    size = np.abs(np.fft.rfft(source(KEY, 64, dt)))
    assert list(np.flatnonzero(size > 1e-9)) == list(range(first, first + more + 1))


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (signals.multisine([3, 3.01]), "too coarse"),
        (signals.multisine(band=(0.01, 0.02)), "too coarse"),
        (signals.multisine(band=(1, 40)), "Nyquist"),
    ],
)
def test_frequencies_that_cannot_be_met_are_never_dropped_silently(source, message):
    with pytest.raises(ValueError, match=message):
        source(KEY, 64, 0.1)
    assert np.isnan(draws(source, 1, 64)).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: signals.white(-1), "std"),
        (lambda: signals.white()(KEY, 2.5), "samples"),
        (lambda: signals.coloured(1.0), "not stationary"),
        (lambda: signals.coloured(0.5j), "conjugate"),
        (lambda: signals.coloured("slow"), "finite number"),
        (lambda: signals.prbs(bits=40), "2 to 31"),
        (lambda: signals.prbs(clock=0.5), "clock"),
        (lambda: signals.multisine(), "either"),
        (lambda: signals.multisine([1, 1]), "distinct"),
        (lambda: signals.multisine(band=(2, 1)), "low below high"),
        (lambda: signals.multisine(1)(KEY, 64), "Pass dt"),
        (lambda: signals.multisine(0.01)(KEY, 64, 0.1), "too coarse"),
        (lambda: signals.multisine(1, period=50)(KEY, 64, 0.1), "multiple of 50"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
