"""The roles of signals and the form of a response, against how each file was made."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from jaxbcd._files.read import read_with_details

N = 400
T = 0.5 * np.arange(N)


def steps(seed):
    rng = np.random.default_rng(seed)
    return rng.normal(size=N)[np.cumsum(rng.random(N) < 0.05)]


def noise(seed):
    return np.random.default_rng(seed).normal(size=N)


def lag(u, pole=0.8, seed=99):
    return signal.lfilter([0, 2 - 2 * pole], [1, -pole], u) + 0.02 * noise(seed)


def loop(r):
    """The input and the output of a lag under PI control."""
    state, total, rows = 0.0, 0.0, []
    for wanted, error, load in zip(r, noise(1), noise(2), strict=True):
        y = state + 0.02 * error
        total += 0.1 * (wanted - y)
        rows.append((2 * (wanted - y + total), y))
        state = 0.9 * state + 0.1 * (rows[-1][0] + 0.05 * load)
    return np.transpose(rows)


def read(columns, **options):
    return read_with_details(pd.DataFrame(columns), **options)


def suggestion(columns, **options):
    with pytest.raises(ValueError, match="The columns are") as error:
        read(columns, **options)
    return getattr(error.value, "suggestion", None)


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.integers(0, 90), st.sampled_from([steps, noise]), st.floats(0.3, 0.9), st.booleans())
def test_of_two_signals_the_one_that_drives_is_the_input(seed, source, pole, is_first):
    signals = [("jännite", source(seed)), ("nopeus", 50 + 1e3 * lag(source(seed), pole))]
    found = read({"t": T} | dict(signals if is_first else signals[::-1]))
    assert (found.inputs, found.outputs) == (("jännite",), ("nopeus",))
    assert bool(found.notices) != is_first


def test_white_noise_drives_a_slow_resonance():
    num, den, _ = signal.cont2discrete(([1], [25, 2, 1]), 1)
    y = signal.lfilter(num[0], den, noise(0)) + 0.05 * noise(1)
    assert read({"t": T, "a": y, "b": noise(0)}).inputs == ("b",)


def test_newest_first_does_not_turn_the_direction():
    found = read({"t": T[::-1], "a": lag(noise(0))[::-1], "b": noise(0)[::-1]})
    assert found.inputs == ("b",)


@pytest.mark.parametrize(
    "signals",
    [(noise(0), noise(1)), (np.sin(T) + 0.1 * noise(0), np.sin(T - 1)), loop(0 * T)],
    ids=["unrelated", "a noisy input and a clean output", "a loop at rest"],
)
def test_where_the_samples_do_not_tell_the_order_does_with_a_notice(signals):
    found = read({"t": T, "a": signals[0], "b": signals[1]})
    assert found.inputs == ("a",) and "by their order" in found.notices[0]


@pytest.mark.parametrize(
    ("output", "drive"),
    [("TIC1.PV", "TIC1.OP"), ("pv", "Output"), ("CV", "MV"), ("Istwert", "y2"), ("PV", "SP")],
)
def test_the_terms_of_process_control_need_no_samples(output, drive):
    found = read({"t": T[:9], output: noise(0)[:9], drive: noise(1)[:9]})
    assert (found.inputs, found.outputs) == ((drive,), (output,))


def test_a_unit_is_no_such_term():
    assert read({"t": T[:9], "cv": noise(0)[:9], "cell_mV": noise(1)[:9]}).inputs == ("cv",)


@pytest.mark.parametrize("order", list(permutations("abc")))
def test_several_inputs_are_suggested_and_no_clock_or_counter(order):
    signals = {"a": steps(0), "b": noise(1), "c": lag(steps(0) + 0.3 * noise(1))}
    idle = {"paketti": np.arange(N) % 64, "vakio": 0 * T, "muu": noise(5)}
    found = suggestion({"aika": T} | {name: signals[name] for name in order} | idle)
    assert (found["time"], sorted(found["inputs"]), found["output"]) == ("aika", ["a", "b"], "c")


def test_a_suggestion_agrees_with_what_the_user_gave():
    columns = {"t": T, "a": lag(steps(0)), "b": steps(0), "c": noise(3)}
    assert suggestion(columns, output="a") == {"inputs": "b"}
    assert suggestion(columns, output="b") is None


def test_unrelated_signals_get_no_suggestion():
    assert suggestion({"t": T, "a": noise(0), "b": noise(1), "c": np.cumsum(noise(2))}) is None


@pytest.mark.parametrize("stamps", [T, T + 0.2 * np.sin(T) ** 2])
def test_time_under_any_name_is_not_suggested_as_the_input(stamps):
    assert suggestion({"aika": stamps, "a": lag(steps(0))}) is None
    assert suggestion({"aika": stamps, "a": steps(0), "b": lag(steps(0))}) == {"time": "aika"}


@pytest.mark.parametrize("names", ["PV OP SP", "mittaus ohjaus tavoite", "Input Output Setpoint"])
def test_a_loop_is_suggested_with_its_reference(names):
    (y, u, r), (drive, output) = names.split(), loop(steps(3))
    found = suggestion({"t": T, r: steps(3), y: output, u: drive})
    assert found == {"inputs": u, "output": y, "reference": r}


@pytest.mark.parametrize("set_point", [0 * T + 25, lag(steps(0)), steps(7)])
def test_in_manual_the_set_point_is_no_reference(set_point):
    found = suggestion({"t": T, "PV": lag(steps(0)), "CV": steps(0), "SP": set_point})
    assert found == {"inputs": "CV", "output": "PV"}


F = np.geomspace(1, 1e4, 60)
S = 1j * F
RESPONSES = {
    "small impedance": 0.01 + 0.05 / (1 + S / 100),
    "large impedance": 30 + 500 / (1 + S / 300),
    "amplifier": 1e4 / (1 + S / 200) / (1 + S / 3000),
    "resonance": 5 / (1 + 0.1 * S / 150 + (S / 150) ** 2),
}


@pytest.mark.parametrize("form", ["real-imag", "db-deg", "db-rad", "abs-deg", "abs-rad"])
@pytest.mark.parametrize("name", RESPONSES)
def test_the_form_shows_in_the_values(name, form):
    h = RESPONSES[name] * (1 + 0.002 * (noise(0) + 1j * noise(1))[:60])
    parts = {"real": h.real, "imag": h.imag, "abs": abs(h), "db": 20 * np.log10(abs(h))}
    parts |= {"deg": np.angle(h, deg=True), "rad": np.angle(h)}
    first, second = (parts[part] for part in form.split("-"))
    assert suggestion({"f (Hz)": F, "a": first, "b": second}) == {"form": form}


@pytest.mark.parametrize(("corner", "expected"), [(10, None), (100, {"form": "abs-deg"})])
def test_a_small_magnitude_is_not_taken_for_the_decibels_of_an_all_pass(corner, expected):
    h = 0.5 / (1 + S / corner) ** 4
    found = suggestion({"f (Hz)": F, "a": abs(h), "b": np.angle(h, deg=True)})
    assert found == expected


def test_no_form_is_suggested_for_what_is_no_response():
    h = RESPONSES["large impedance"]
    assert suggestion({"f (Hz)": F, "a": h.real, "b": -h.imag}) is None
    assert suggestion({"f (Hz)": F, "a": abs(h) ** 2, "b": abs(h) ** 2 / 2}) is None
    with pytest.raises(ValueError, match="power spectra, which have no phase"):
        read({"freq": F, "psd_x": abs(h), "psd_y": abs(h)})


def test_a_cross_spectrum_is_no_second_response():
    h = RESPONSES["resonance"]
    cross = h / (1 + F)
    found = read({"f (Hz)": F, "Pxy": cross, "H": h})
    np.testing.assert_array_equal(found.data.response, h)
    assert "cross-spectrum" in found.notices[0]
    with pytest.raises(ValueError, match="same phase"):
        read({"f (Hz)": F, "risti": cross.conj(), "H": h})
    assert len(read({"f (Hz)": F, "a": h, "b": 2 * h}).outputs) == 2


@pytest.mark.parametrize("names", [("re", "im"), ("gain (dB)", "phase (deg)")])
@pytest.mark.parametrize("padding", [np.zeros(3), [2e4, 3e4, 4e4]])
def test_rows_of_zeros_are_no_lines(names, padding):
    column = np.r_[-np.log(F + 1), 0, 0, 0]
    found = read({"f (Hz)": np.r_[F, padding], **dict.fromkeys(names, column)})
    np.testing.assert_allclose(found.data.hertz, F)
    assert "Left out 3 of 63" in found.notices[0]
