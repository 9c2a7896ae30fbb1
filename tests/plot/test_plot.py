import io
import subprocess
import sys

import jax
import numpy as np
import pytest
from scipy import signal

import jaxbcd as jb
from jaxbcd._models.response import response_slopes
from jaxbcd._monte_carlo import Study

matplotlib = pytest.importorskip("matplotlib")
matplotlib.use("agg")
plt = pytest.importorskip("matplotlib.pyplot")

N, DT = 400, 0.1
SYSTEM = jb.TransferFunction([2.0], [0.25, 0.25, 1.0])
FAST = jb.TransferFunction([0.002, 0.01, 1.0], [0.01, 0.02, 1.0])


def simulated(block, u, method="zoh"):
    b, a, _ = signal.cont2discrete((np.asarray(block.num), np.asarray(block.den)), DT, method)
    return signal.lfilter(b[0], a, u)


def exact(block, omega):
    return signal.freqs(np.asarray(block.num), np.asarray(block.den), omega)[1]


def line(ax, label):
    return next(one for one in ax.lines if one.get_label() == label).get_data()


def dots(axes):
    """For each input, the frequencies and the responses of the non-parametric estimate."""
    gains, phases = ([one.get_data() for one in ax.lines if one.get_marker() == "."] for ax in axes)
    return [
        (omega, 10 ** (gain / 20) * np.exp(1j * np.radians(phase)))
        for (omega, gain), (_, phase) in zip(gains, phases, strict=True)
    ]


@pytest.fixture(scope="module")
def data():
    u, v = np.random.default_rng(0).normal(size=(2, N))
    return jb.Data(u, simulated(SYSTEM, u) + 0.3 * v, DT)


@pytest.fixture(scope="module")
def result(data):
    return jb.fit(data, SYSTEM)


def test_compare_draws_the_simulation_on_given_axes(result, data):
    _, ax = plt.subplots()
    assert jb.plot.compare(result, data, ax=ax) is ax
    expected = simulated(result.model.blocks[0], data.u[:, 0])
    np.testing.assert_allclose(line(ax, "simulated")[1][:N], expected, atol=1e-9)
    np.testing.assert_array_equal(line(ax, "measured")[1][:N], data.y)
    assert f"{result.fit_percent:.1f} %" in ax.get_title("left")


@pytest.mark.parametrize("make", [plt.subplot, lambda: plt.axes((0.1, 0.1, 0.8, 0.8))])
def test_the_residual_has_a_strip_of_its_own_even_far_from_zero(data, make):
    ax, warm = make(), jb.Data(data.u, data.y + 300, DT)
    before = ax.get_position()
    for _ in range(2):
        jb.plot.compare(SYSTEM, warm, initial_state="zero", offset=True, ax=ax)
    (strip,) = (other for other in ax.figure.axes if other is not ax)
    noise = np.asarray(data.y) - simulated(SYSTEM, data.u[:, 0])
    np.testing.assert_allclose(strip.lines[1].get_ydata()[:N], noise - noise.mean(), atol=1e-8)
    assert (
        before.y0 <= strip.get_position().y0 + 1e-9 < strip.get_position().y1 < ax.get_position().y0
    )


def test_bode_matches_scipy_and_keeps_every_turn_of_a_delay():
    omega = np.geomspace(0.1, 100, 60)
    delayed = jb.TransferFunction(SYSTEM.num, SYSTEM.den, delay=3.0)
    gain, phase = jb.plot.bode(delayed, omega=omega, hertz=True)
    _, decibels, degrees = signal.bode(([2.0], [0.25, 0.25, 1.0]), omega)
    np.testing.assert_allclose(line(gain, "model"), [omega / (2 * np.pi), decibels], atol=1e-9)
    np.testing.assert_allclose(phase.lines[0].get_ydata(), degrees - np.degrees(3 * omega))


def test_bode_draws_each_share():
    gain, _ = jb.plot.bode(jb.Model.additive(SYSTEM, FAST))
    shares = [one.get_data() for one in gain.lines if one.get_linestyle() == "--"]
    for block, (omega, decibels) in zip((SYSTEM, FAST), shares, strict=True):
        np.testing.assert_allclose(10 ** (decibels / 20), np.abs(exact(block, omega)))


def test_band_has_the_spread_of_models_drawn_from_the_covariance(result):
    gain, _ = jb.plot.bode(result, omega=[1.0, 2.0])
    edges = gain.collections[0].get_paths()[0].vertices
    draws = np.random.default_rng(1).multivariate_normal(result.params, result.covariance, 20000)
    a1, a2, b0 = draws.T
    low, high = np.quantile(20 * np.log10(np.abs(b0 / (1 + 2j * a1 - 4 * a2))), [0.025, 0.975])
    assert np.ptp(edges[edges[:, 0] == 2, 1]) == pytest.approx(high - low, rel=0.03)


def test_band_follows_zeros_integrators_and_delays():
    rigid = jb.TransferFunction([0.3, 1.0], [0.5, 1.0, 0.0], 0.4, delay_range=(0, 1))
    model, omega = jb.Model([SYSTEM, rigid, FAST], [1, 0, 0]), np.array([0.5, 3.0, 9.0])
    direction = np.random.default_rng(2).normal(size=len(model.params)) * model.params
    ahead, behind = (model.with_params(model.params + h * direction) for h in (1e-6, -1e-6))

    def response(moved):
        return sum(exact(b, omega) * np.exp(-1j * omega * float(b.delay)) for b in moved.blocks[1:])

    slope = (response(ahead) - response(behind)) / 2e-6
    np.testing.assert_allclose(response_slopes(model, 0, omega) @ direction, slope, rtol=1e-6)


@pytest.mark.parametrize("hold", ["zoh", "foh"])
def test_estimate_separates_correlated_inputs_from_mid_run(hold):
    first, other = np.random.default_rng(3).normal(size=(2, 11000))
    u = np.column_stack([first, 1e3 * (first + 0.4 * other)])
    y = simulated(SYSTEM, u[:, 0], hold) + simulated(FAST, u[:, 1] / 1e3, hold) + 7
    small = jb.TransferFunction(np.asarray(FAST.num) / 1e3, FAST.den)
    model = jb.Model.miso(SYSTEM, small)
    found = dots(jb.plot.bode(model, jb.Data(u[1000:], y[1000:], DT, hold=hold)))
    for block, (omega, response) in zip(model.blocks, found, strict=True):
        assert len(omega) > 200 and omega.max() > 25
        np.testing.assert_allclose(response, exact(block, omega), rtol=0.01)


def test_estimate_shows_the_data_and_not_the_model_despite_gaps_and_uneven_time():
    rng = np.random.default_rng(4)
    held = np.cumsum(rng.integers(1, 3, 4000))
    u, mask = rng.normal(size=4000), rng.random(4000) > 0.1
    y = simulated(SYSTEM, np.repeat(u, np.diff(held, append=held[-1] + 1)))[held - held[0]]
    record = jb.Data(u, np.where(mask, y, np.nan), t=held * DT, mask=mask)
    ((omega, response),) = dots(jb.plot.bode(jb.TransferFunction([1.0], [1.0, 1.0]), record))
    assert omega.max() > 2 and np.median(np.abs(response / exact(SYSTEM, omega) - 1)) < 0.03


def test_estimate_reads_a_multisine_only_at_its_lines():
    omega = 2 * np.pi * np.array([3, 40, 80, 150]) / (N * DT)
    waves = np.exp(1j * np.arange(N)[:, None] * DT * omega)
    record = jb.Data(waves.sum(1).real, (waves @ exact(SYSTEM, omega)).real, DT, hold="periodic")
    ((found, response),) = dots(jb.plot.bode(SYSTEM, record))
    np.testing.assert_allclose(found, omega)
    np.testing.assert_allclose(response, exact(SYSTEM, omega), rtol=1e-6)


@pytest.mark.parametrize("u", [np.ones(N), np.zeros(N), np.arange(5.0)])
def test_estimate_is_empty_where_the_record_tells_nothing(u):
    assert not len(dots(jb.plot.bode(SYSTEM, jb.Data(u, simulated(SYSTEM, u), DT)))[0][0])


def test_zeros_are_those_of_the_sum():
    ax = jb.plot.poles_zeros(jb.Model.additive(SYSTEM, FAST))
    top = np.polyadd(np.polymul(SYSTEM.num, FAST.den), np.polymul(FAST.num, SYSTEM.den))
    for label, polynomial in (("zeros", top), ("poles", np.polymul(SYSTEM.den, FAST.den))):
        x, y = line(ax, label)
        np.testing.assert_allclose(np.poly(x + 1j * y), polynomial / polynomial[0], rtol=1e-9)


def test_residuals_point_at_the_lag_that_is_missed(result, data):
    echo = jb.Data(data.u, data.y + 0.3 * np.roll(data.u[:, 0], 7), DT)
    with_inputs, _ = jb.plot.residuals(result, echo, initial_state="fitted")
    lags, values = with_inputs.lines[0].get_data()
    assert lags[np.argmax(values)] == 7 and "failed" in with_inputs.get_title("left")


def test_convergence_shows_the_history(result):
    ax = jb.plot.convergence({"_joint": result})
    history = np.asarray(result.history)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), history - history.min(), atol=1e-14)
    assert "_joint: converged" in ax.get_legend().get_texts()[0].get_text()


def test_monte_carlo_shows_summaries_and_counts_what_it_leaves_out():
    params = 1 + 0.1 * np.random.default_rng(5).normal(size=(2, 50, 2))
    status = np.tile(np.arange(50) == 0, (2, 1)) * int(jb.Status.NOT_FINITE)
    params[:, 0] = np.nan
    study = Study(
        samples=np.array([100, 1000]),
        param_names=("a1[0]", "b0[0]"),
        truth=np.ones(2),
        params=params,
        std=np.full_like(params, 0.1),
        cost=np.ones((2, 50)),
        status=status,
        iterations=np.ones((2, 50), int),
        included=status == 0,
        cramer_rao=np.full((2, 2), 0.1),
    )
    (ax,) = jb.plot.monte_carlo(study, "b0[0]")
    np.testing.assert_allclose(ax.lines[0].get_ydata().astype(float), params[:, 1:, 1].mean(1))
    assert ax.figure.legends[0].get_title().get_text() == "2 of 100 runs left out"
    first, _ = jb.plot.monte_carlo(study[1])
    assert line(first, "mean")[0][0] == pytest.approx(params[1, 1:, 0].mean())
    with pytest.raises(ValueError, match="Choose from a1"):
        jb.plot.monte_carlo(study, "gain")


def test_report_keeps_names_as_text(result, data):
    name = r"$\nonsense$ in $"
    figure = jb.plot.report(result, data, title=name + "$", output_name=name + "$")
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(picture := io.StringIO(), format="svg")
    assert picture.getvalue().count(name) == 3


def test_bad_arguments(result, data):
    for call, message in [
        (lambda: jb.plot.bode(result, axes=plt.gca()), "needs 2"),
        (lambda: jb.plot.bode(result, omega=[0, 1]), "positive"),
        (lambda: jb.plot.bode(result, confidence=95), "0.95"),
        (lambda: jb.plot.bode(jax.tree.map(lambda x: np.stack([x, x]), SYSTEM)), "batch"),
        (lambda: jb.plot.convergence(SYSTEM), "result of a fit"),
        (lambda: jb.plot.report(result, data, split=N), "inside"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_the_library_imports_no_extra_and_says_how_to_get_one():
    script = (
        "import sys, jaxbcd as jb\n"
        "assert not {'matplotlib', 'pandas'} & set(sys.modules)\n"
        "sys.modules['matplotlib'] = None\n"
        "jb.plot.poles_zeros(jb.TransferFunction([1], [1, 1]))"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "pip install matplotlib" in done.stderr.splitlines()[-1]
