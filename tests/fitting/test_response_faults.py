"""Long delays, modes outside the band, and faults of a measurement, on responses of known modes."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from systems import complex_noise

import jaxbcd as jb
from jaxbcd._start.delays import DelayGrid

pytestmark = pytest.mark.filterwarnings("ignore::jaxbcd.FitWarning")
HERTZ = np.linspace(100, 500, 300)
S = 2j * np.pi * HERTZ


def beam(modes, seed=0, shift=0.0, noise=0.005):
    """Three sensors, whose own mass lowers each mode by up to the share `shift`."""
    shapes = np.sin(np.outer([0.5, 1.2, 1.9], np.arange(len(modes)) + 2) + 0.3)
    s, omega = S[:, None, None], 2 * np.pi * np.array(modes) * (1 - shift * shapes**2)
    clean = np.sum(shapes / (s**2 + 0.02 * omega * s + omega**2), axis=-1)[..., None]
    return clean + noise * clean.std() * complex_noise(np.random.default_rng(seed), clean.shape)


def fitted(response, form, **options):
    return jb.fit(jb.FrequencyData(response, hertz=HERTZ), form, **options)


def says(result, words):
    return any(words in notice for notice in result.notices)


@given(st.floats(0.02, 0.45), st.floats(-2, 0), st.floats(20, 400), st.booleans())
def test_the_likely_range_holds_a_long_delay(delay, log_damping, hertz, is_even):
    omega = 2 * np.pi * (np.linspace if is_even else np.geomspace)(1, 600, 300)
    s = 1j * omega / (2 * np.pi * hertz)
    response = np.exp(-1j * omega * delay) / (s**2 + 2 * 10**log_damping * s + 1)
    low, high = DelayGrid(1.0, 48).narrowed(response / abs(response), omega, 0.0, 0.48)
    assert low <= delay <= high < low + 0.02


def test_a_delay_of_a_hundred_turns_is_found():
    truth = np.array([5e-4, 2.5e-7, 0.9, 0.2173])
    response = truth[2] * np.exp(-S * truth[3]) / (1 + truth[0] * S + truth[1] * S**2)
    noise = 0.01 * complex_noise(np.random.default_rng(0), S.shape)
    result = fitted(response + noise, jb.Order(2, delay=(0, 0.3)))
    assert result.converged and np.all(abs(result.params - truth) < 4 * result.std)


def test_modes_outside_the_band_are_marked_and_need_not_settle():
    response = beam([70, 180, 320, 600])
    result = fitted(response, jb.Modal(4))
    modes = result.modes()
    assert list(modes.stand_in) == [True, False, False, True] and "(stand-in)" in repr(result)
    assert says(result, "outside the band")

    # Two like modes far above the band cannot be told apart, nor from the direct term.
    start = fitted(response := beam([180, 320]), jb.Modal(4)).model
    values = dict(zip(start.param_names, np.asarray(start.params), strict=True))
    values |= {f"frequency[{i}]": 2 * np.pi * f for i, f in enumerate([180, 320, 4900, 4901])}
    values |= {f"damping[{i}]": 0.01 for i in range(4)}
    result = fitted(response, start.with_params(list(values.values())), solver=jb.Joint(steps=6))
    modes = result.modes()
    assert result.converged and list(modes.stand_in) == [False, False, True, True]
    assert np.all(
        abs(modes.frequency[:2] - 2 * np.pi * np.r_[180, 320]) < 4 * modes.frequency_std[:2]
    )


def test_a_phase_of_the_other_sign_is_named(tmp_path):
    response = beam([130, 180, 320, 440])
    wrong = fitted(response.conj(), jb.Modal(4))
    jb.save(tmp_path / "fit.json", wrong)
    assert says(jb.load(tmp_path / "fit.json"), "conjugate")
    assert jax.tree.structure(wrong) == jax.tree.structure(fitted(response, jb.Modal(4)))

    lag, delayed = 1 / (1 + S / 2000) ** 2, jb.Order(2, delay=(0, 0.3))
    assert says(fitted(lag.conj(), delayed), "conjugate")
    # This curve also runs anticlockwise, but its conjugate is no more stable.
    assert not says(fitted(1 / (1 - S / 1000) / (1 + S / 9000), delayed), "conjugate")


@pytest.mark.parametrize("modes", [[130, 180, 320, 440], [180, 320]])
def test_sensors_that_disagree_are_named_whether_the_modes_split_or_not(modes):
    result = fitted(beam(modes, shift=0.01), jb.Modal(4))
    shapes = np.sin(np.outer([0.5, 1.2, 1.9], np.arange(len(modes)) + 2) + 0.3)
    own = 2 * np.pi * np.array(modes) * (1 - 0.01 * shapes**2)
    ends = np.stack([own.min(axis=0), own.max(axis=0)], axis=1)
    assert says(result, "disagree")
    assert np.isclose(result._evidence.disagreement[:2], ends, rtol=3e-4).all(axis=1).any()


@pytest.mark.parametrize("modes", [[180, 181.5, 320, 326], [130, 180, 250, 320, 440]])
def test_close_modes_and_a_missing_one_are_no_disagreement(modes):
    assert not says(fitted(beam(modes), jb.Modal(4)), "disagree")


@pytest.mark.parametrize("count", [4, None])
def test_fixed_and_bounds_name_the_modes_of_a_search_slowest_first(count):
    known = {"fixed": {"damping[2]": 0.01}, "bounds": {"frequency[0]": (0, 2 * np.pi * 129.9)}}
    modes = fitted(beam([130, 180, 320, 440]), jb.Modal(count), **known).modes()
    np.testing.assert_allclose(modes.hertz[0], 129.9)
    errors = modes.frequency - 2 * np.pi * np.r_[130, 180, 320, 440]
    assert np.all(abs(errors[1:]) < 4 * modes.frequency_std[1:])
    assert modes.damping[2] == 0.01 and modes.damping_std[2] == 0
