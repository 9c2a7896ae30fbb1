"""Hammer tests, against the closed form of a structure's response to Gaussian pulses."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, special

import jaxbcd as jb

DT, WIDTH = 1e-3, 2e-3
OMEGA = np.array([100.0, 350, 800])


def poles(damping):
    return OMEGA * (-damping + 1j * np.sqrt(1 - damping**2))


def accelerance(frf, damping, gains=(1, 1, 1)):
    s = 1j * np.asarray(frf.omega)[:, None]
    return s**2 / (s**2 + 2 * damping * OMEGA * s + OMEGA**2) @ gains


def struck(rng, hits, samples, damping, gains=(1, 1, 1), noise=0.0):
    """The force and the acceleration, each with an offset, for hits near the given samples."""
    u, y, p = np.zeros(samples), np.zeros(samples), poles(damping)
    for hit in hits:
        t, size = DT * (np.arange(samples) - hit - rng.random()), rng.uniform(0.5, 1.5)
        force = size * np.exp(-0.5 * (t / WIDTH) ** 2)
        # The pulse convolved with exp(p t). Long before the hit it is zero, and would overflow.
        t = np.maximum(t, -20 * WIDTH)[:, None]
        waves = np.exp(p * t + (p * WIDTH) ** 2 / 2) * special.erfc(
            -(t / WIDTH + p * WIDTH) / 2**0.5
        )
        modes = (p**2 / p.imag * waves).imag * size * WIDTH * np.sqrt(np.pi / 2)
        u, y = u + force, y + (modes + force[:, None]) @ gains
    return u + 0.2 + noise / 3 * rng.normal(size=samples), y - 1 + noise * rng.normal(size=samples)


def estimate(records, **settings):
    data = [jb.Data(u, y, DT) for u, y in records]
    return jb.FrequencyData.estimate(data, band_limited=True, **settings).band(omega=(0, 1200))


def miss(frf, truth):
    return np.mean(np.abs((np.asarray(frf.response) - truth) / np.asarray(frf.std)) ** 2)


@given(
    seed=st.integers(0, 2**31),
    damping=st.sampled_from([0.05, 0.005, 0.0005]),
    hits=st.sampled_from([[40], [40, 65], [900], [300, 2000, 3300]]),
)
def test_clean_hits_give_the_response_even_if_they_still_ring(seed, damping, hits):
    frf = estimate([struck(np.random.default_rng(seed), hits, 4800, damping)])
    np.testing.assert_allclose(frf.response, accelerance(frf, damping), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("damping", [0.03, 0.002])
@pytest.mark.parametrize(("records", "hits"), [(1, [50]), (5, [50]), (1, [200, 4000, 8500, 12000])])
def test_std_of_hits_is_calibrated(records, hits, damping):
    rng = np.random.default_rng(0)
    frf = estimate(
        [struck(rng, hits, hits[-1] + 4000, damping, noise=0.003) for _ in range(records)]
    )
    assert miss(frf, accelerance(frf, damping)) == pytest.approx(1, abs=0.2)


def test_hits_are_averaged():
    rng = np.random.default_rng(1)
    one, nine = (
        estimate([struck(rng, 50 + 2000 * np.arange(n), 2000 * n, 0.05, noise=0.003)])
        for n in (1, 9)
    )
    assert len(nine) < 1.2 * len(one) and np.median(nine.std) < np.median(one.std) / 2


def test_hits_that_disagree_lower_the_coherence_and_raise_std():
    rng = np.random.default_rng(2)
    alike, apart = (
        estimate([struck(rng, [50], 2000, 0.05, np.full(3, g), 1e-4) for g in gains])
        for gains in ([1] * 4, [0.7, 0.9, 1.1, 1.3])
    )
    assert np.median(apart.std) > 20 * np.median(alike.std)
    assert np.median(apart.coherence) < 0.97 and np.median(alike.coherence) > 0.999


def test_a_roving_hammer_has_a_column_for_each_point():
    rng, gains, records = np.random.default_rng(3), [(1, 1, 1), (1, -1, 0.5)], []
    for point in (0, 1):
        u, y = struck(rng, [50], 2000, 0.02, gains[point])
        records.append((np.outer(u, np.eye(2)[point]), np.column_stack([y, -2 * y])))
    frf = estimate(records)
    truth = np.column_stack([accelerance(frf, 0.02, each) for each in gains])
    np.testing.assert_allclose(frf.response, truth[:, None] * [[1], [-2]], rtol=1e-4, atol=1e-4)


def test_an_exponential_window_adds_no_damping():
    window = np.exp(-DT * np.arange(2048) / 0.5)
    u, y = (x * window for x in struck(np.random.default_rng(4), [50], 2048, 0.004, noise=1e-4))
    frf = estimate([(u, y)], exponential_window=0.5)
    for omega in OMEGA:
        peak = frf.band(omega=(0.98 * omega, 1.02 * omega))
        np.testing.assert_allclose(peak.response, accelerance(peak, 0.004), rtol=0.01)


def held_pulse(num, den):
    u = np.repeat([0.0, 1, 0], [40, 3, 957])
    return jb.Data(u, signal.lsim((num, den), u, np.arange(1000.0), interp=False)[1], 1)


@pytest.mark.parametrize("den", [[20, 1], [2000, 1], [20, 1, 0]], ids=["lag", "slow", "integrator"])
def test_a_held_pulse_on_a_process_gives_its_response(den):
    frf = jb.FrequencyData.estimate(held_pulse([1], den)).band(omega=(0, 1))
    np.testing.assert_allclose(frf.response, 1 / np.polyval(den, 1j * frf.omega), rtol=1e-3)


def test_a_response_that_never_decays_is_reported():
    with pytest.warns(UserWarning, match="does not decay"):
        jb.FrequencyData.estimate(held_pulse([1], [1, 0, 0.04]))


def test_a_hammer_that_is_taken_as_held_is_reported():
    data = jb.Data(*struck(np.random.default_rng(5), [50], 2000, 0.05), DT)
    with pytest.warns(UserWarning, match="band_limited=True"):
        jb.FrequencyData.estimate(data)


@pytest.mark.parametrize("u", [np.arange(999) > 20, np.arange(999) < 20, np.arange(999) == 980])
def test_a_step_or_a_hit_at_the_end_is_no_hammer_test(u):
    with pytest.raises(ValueError, match="not a series of hits"):
        jb.FrequencyData.estimate(jb.Data(u, u, DT), method="impact")
