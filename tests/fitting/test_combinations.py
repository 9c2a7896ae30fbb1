"""Every pair of options, on every kind of model and record, against the truth.

The plant has one resonance on each path. Its records come from SciPy, and are spoilt in the way
that each option is there to deal with, so a fit that ignored an option would miss.
"""

from itertools import combinations

import numpy as np
import pytest
from scipy import signal
from systems import complex_noise

import jaxbcd as jb

pytestmark = pytest.mark.filterwarnings("error::jaxbcd.FitWarning")
N, DT, OMEGA, DAMPING = 2000, 0.01, 20.0, 0.15
GAINS = {
    "one": [1.0],
    "modal": [1.0],
    "shared": [1, -40],
    "modal outputs": [1, -40],
    "paths": [1, -40],
    "physical": [1, -40],
}
# Each fit compiles anew, so the pairs are packed into a few sets that hold them all.
IN_TIME = [
    ("noise", "robust", "gaps", "offset"),
    ("reference", "robust", "gaps", "fixed", "bounds"),
    ("noise", "unstable", "fixed", "bounds", "offset"),
    ("noise", "reference", "unstable", "robust", "gaps", "offset"),
    ("robust", "fixed", "bounds", "offset"),
]
ON_LINES = [("robust", "gaps", "unstable", "fixed", "bounds"), ("robust", "gaps")]
QUICK = [("one", IN_TIME[0]), ("shared", IN_TIME[1]), ("paths", ON_LINES[1])]


def denominator(options):
    return [OMEGA**-2, 2 * DAMPING / OMEGA * (-1 if "unstable" in options else 1), 1]


def time_record(kind, options, waits=True):
    rng, gains = np.random.default_rng(0), np.array(GAINS[kind])
    r = np.repeat(rng.choice([-1.0, 1.0], N // 5), 5)
    is_closed = bool({"noise", "reference", "unstable"} & set(options))
    (b,), a, _ = signal.cont2discrete(([1], denominator(options)), DT)
    # A controller with a lead feeds back the first output, and the disturbance with it.
    controller = is_closed * np.array([0] * waits + [3.5, -3.4])
    v = signal.lfilter([0.03], [1, -0.9 * is_closed], rng.standard_normal((N, len(gains))), axis=0)
    closed = np.polyadd(np.pad(a, (0, len(controller) - 1)), np.convolve(b, controller))
    assert abs(np.roots(closed)).max() < 1
    drive = r - signal.lfilter(controller, 1, v[:, 0])
    u, clean = (signal.lfilter(top, closed, drive) for top in (a, b))
    y, mask = (clean[:, None] + v + 3 * ("offset" in options)) * gains, None
    if "robust" in options:
        y[50::97] += 8 * gains
    if "gaps" in options:
        mask = (np.arange(N)[:, None] + 100 * np.arange(len(gains))) % 400 < 380
        y = np.where(mask, y, np.nan)
    has_reference = "reference" in options or ("unstable" in options and "noise" not in options)
    return jb.Data(u, y, DT, mask=mask, reference=r if has_reference else None)


def response(kind, options):
    omega, gains = np.linspace(1, 60, 200), np.array(GAINS[kind])
    clean = 1 / np.polyval(denominator(options), 1j * omega)[:, None]
    lines = (clean + 0.02 * complex_noise(np.random.default_rng(0), (200, len(gains)))) * gains
    if "robust" in options:
        lines[20::37] += 5 * gains
    if "gaps" in options:
        lines[60::50, -1] = np.nan
    return jb.FrequencyData(lines[..., None], omega=omega)


def oscillator(frequency, damping, first, second):
    rates = [[0, 1], [-(frequency**2), -2 * damping * frequency]]
    return jb.StateSpace(rates, [0, frequency**2], [[first, 0], [second, 0]], 0)


def fit(kind, data, options):
    """With constraints it starts from a model, and otherwise from a structure."""
    outputs, is_modal = len(GAINS[kind]), kind.startswith("modal")
    start = jb.Modal(1) if is_modal else [(2, 0)] * (2 if kind == "paths" else 1)
    arguments = {
        "noise": (1, 0) if "noise" in options else None,
        "robust": "robust" in options,
        "stable": "unstable" not in options,
        "offset": "offset" in options,
    }
    if is_modal and {"fixed", "bounds"} & set(options):
        pole = np.roots(denominator(options))[0] * 1.03
        start = jb.ModalModel([pole], np.ones((1, outputs)))
    index = "" if kind == "physical" else "[0]"
    if kind == "physical":
        ranges = {
            "frequency": (1, 300),
            "damping": (-1, 1),
            "first": (0.1, 99),
            "second": (-99, -1),
        }
        start = jb.Physical(oscillator, ranges)
    if "fixed" in options:
        arguments["fixed"] = {"frequency" + index: OMEGA}
    if "bounds" in options:
        name, value = ("damping" + index, DAMPING)
        if index and not is_modal:
            name, value = "a1[0]", 2 * DAMPING / OMEGA
        value *= -1 if "unstable" in options else 1
        arguments["bounds"] = {name: tuple(sorted([0.7 * value, 1.4 * value]))}
    return jb.fit(data, start, outputs=[0, 1] if kind == "paths" else None, **arguments)


def cases(sets):
    return [
        pytest.param(
            kind,
            options,
            id=f"{kind}: {'+'.join(options)}",
            marks=[pytest.mark.slow] * ((kind, options) not in QUICK),
        )
        for kind in GAINS
        for options in sets
    ]


@pytest.mark.parametrize("sets", [IN_TIME, ON_LINES])
def test_the_sets_hold_every_pair(sets):
    pairs = combinations(set().union(*sets), 2)
    assert [pair for pair in pairs if not any(set(pair) <= set(held) for held in sets)] == []


def assert_is_the_truth(result, kind, options):
    modes, sign = result.modes(), -1 if "unstable" in options else 1
    assert np.all(abs(modes.frequency - OMEGA) <= 4.5 * modes.frequency_std + 1e-9)
    assert np.all(abs(modes.damping - sign * DAMPING) <= 4.5 * modes.damping_std)
    assert np.all(modes.frequency_std < 0.01 * OMEGA) and np.all(modes.damping_std < 0.1 * DAMPING)
    assert ("fixed" in options) == (modes.frequency_std.min() < 1e-12)
    omega = np.array([2.0, OMEGA])
    found = np.reshape(result.model.frequency_response(omega), (2, -1))
    truth = np.outer(1 / np.polyval(denominator(options), 1j * omega), GAINS[kind])
    np.testing.assert_allclose(found, truth, rtol=0.05)


@pytest.mark.parametrize(("kind", "options"), cases(IN_TIME))
def test_a_time_record(kind, options):
    data = time_record(kind, options)
    result = fit(kind, data, options)
    assert_is_the_truth(result, kind, options)
    assert result.notices == ()
    kept = np.isfinite(np.asarray(data.y))
    if "robust" in options:
        spikes = np.zeros(data.y.shape, bool)
        spikes[50::97] = kept[50::97]
        kept[result.outliers] = False
        assert (
            not (kept & spikes).any()
            and (~kept).sum() <= np.isnan(data.y).sum() + 1.2 * spikes.sum()
        )
    if "unstable" not in options:
        y, simulated = (np.where(kept, s, np.nan) for s in (data.y, result.simulate(data)))
        misfit = np.sqrt(np.nanmean((y - simulated) ** 2, axis=0)) / np.nanstd(y, axis=0)
        np.testing.assert_allclose(result.fit_percents, np.ravel(100 * (1 - misfit)), rtol=1e-6)


@pytest.mark.slow
def test_a_direct_term_in_a_loop_with_no_delay_is_named_and_can_be_held():
    data = time_record("modal", ["noise"], waits=False)
    biased = fit("modal", data, ["noise"])
    assert "hold direct[0,0] at zero" in biased.notices[0]
    held = jb.fit(data, biased.model, noise=(1, 0), fixed={"direct[0,0]": 0})
    assert_is_the_truth(held, "modal", ["noise"])
    assert held.notices == () and held.model.direct == 0


@pytest.mark.parametrize(("kind", "options"), cases(ON_LINES))
def test_a_response(kind, options):
    frf = response(kind, options)
    result = fit(kind, frf, options)
    assert_is_the_truth(result, kind, options)
    assert result.notices == ()
    if "robust" in options:
        left_out = np.unique(np.asarray(frf.omega)[result.outliers[0]])
        np.testing.assert_allclose(left_out, np.linspace(1, 60, 200)[20::37])
