"""Pictures of responses, several outputs and modal models, and the report's page."""

import io
import warnings

import numpy as np
import pytest

import jaxbcd as jb
from jaxbcd._selection.ranking import Selection

matplotlib = pytest.importorskip("matplotlib")
matplotlib.use("agg")
pytest.importorskip("matplotlib.pyplot")

DT = 0.1
POLES = np.array([-0.1 + 3j, -0.2 + 8j])
SHAPES, DRIVES = np.array([[1, 2, -1], [2, 0.5, 1]]) * -1j, np.array([[1, 0.5], [-0.3, 1]])
MODAL = jb.ModalModel(POLES, SHAPES, DRIVES)
OMEGA = np.linspace(0.5, 12, 120)
LAG = jb.TransferFunction([2.0], [3.0, 1.0], 0.5)


def exact(omega):
    s, poles = 1j * np.asarray(omega)[:, None, None, None], POLES[:, None, None]
    residues = SHAPES[:, :, None] * DRIVES[:, None]
    return (residues / (s - poles) + residues.conj() / (s - poles.conj())).sum(1)


def line(ax, label):
    return next(one for one in ax.lines if one.get_label() == label).get_data()


def in_decibels(values):
    return 20 * np.log10(np.abs(values))


def texts(figure):
    found = (text.get_text() for text in figure.findobj(matplotlib.text.Text))
    return " ".join(" ".join(found).split())


def titled(figure, title):
    return next(ax for ax in figure.axes if ax.get_title("left").startswith(title))


@pytest.fixture(scope="module")
def frf():
    noise = np.random.default_rng(0).normal(size=(120, 3, 2, 2)).view(complex)[..., 0]
    return jb.FrequencyData(exact(OMEGA) + 0.05 * noise, omega=OMEGA, std=0.05 * 2**0.5)


@pytest.fixture(scope="module")
def result(frf):
    return jb.fit(frf, MODAL)


@pytest.fixture(scope="module")
def lagged():
    rng = np.random.default_rng(1)
    u = np.repeat(rng.normal(size=200), 20)
    y = np.array(jb.Model([LAG]).simulate(u, DT))
    y += 0.05 * rng.normal(size=len(u))
    y[1234] = 9
    return jb.fit(data := jb.Data(u, y, DT), LAG), data


def test_a_grid_has_the_model_the_data_and_the_noise_of_each_channel(frf):
    cells = jb.plot.bode(MODAL, frf, outputs=[2, 0], output_names=["a", "b", "$c$"])
    assert cells.shape == (2, 2, 2) and cells[0, 1, 0].get_title("left") == r"\$c\$ / input 1"
    gain, phase = cells[0, 1]
    omega, decibels = line(gain, "model")
    np.testing.assert_allclose(decibels, in_decibels(exact(omega)[:, 2, 1]), atol=1e-9)
    np.testing.assert_allclose(line(gain, "data"), [OMEGA, in_decibels(frf.response[:, 2, 1])])
    np.testing.assert_allclose(line(gain, "noise level")[1], in_decibels(0.05 * 2**0.5))
    turns = (line(phase, "data")[1] - np.angle(frf.response[:, 2, 1], deg=True)) / 360
    np.testing.assert_allclose(turns, np.round(turns), atol=1e-9)


def test_data_is_drawn_alone_without_lines_that_have_no_weight():
    response, weight = np.array([5, 1j, 2, 9]), [1, 1, 1, 0]
    gain, _ = jb.plot.bode(
        jb.FrequencyData(response, hertz=[0, 2, 1, 3], weight=weight), hertz=True
    )
    np.testing.assert_allclose(line(gain, "data"), [[1, 2], in_decibels([2, 1])])


def test_the_estimate_from_a_record_serves_every_output():
    u = np.random.default_rng(2).normal(size=(6000, 2))
    cells = jb.plot.bode(MODAL, jb.Data(u, MODAL.simulate(u, DT), DT), inputs=1)
    for output, ((gain, _),) in enumerate(cells):
        omega, decibels = line(gain, "data")
        errors = decibels - in_decibels(exact(omega)[:, output, 1])
        assert omega.max() > 25 and np.quantile(np.abs(errors), 0.9) < 0.1


def test_singular_values(frf):
    ax = jb.plot.singular_values(MODAL, frf)
    omega, second = line(ax, "model, σ2")
    np.testing.assert_allclose(second, in_decibels(np.linalg.norm(exact(omega), -2, (1, 2))))
    first = in_decibels(np.linalg.norm(frf.response, 2, (1, 2)))
    np.testing.assert_allclose(line(ax, "data"), [OMEGA, first])


def test_mac_within_and_between():
    np.testing.assert_allclose(jb.plot.mac(MODAL).images[0].get_array()[0], [1, 4 / (6 * 5.25)])
    other = jb.ModalModel([-1 + 5j], [[0, 1, 0]])
    values = jb.plot.mac(MODAL, other.modes()).images[0].get_array()
    np.testing.assert_allclose(values, [[4 / 6], [0.25 / 5.25]])


def test_shapes_are_real_with_a_peak_of_one(result):
    first, _ = jb.plot.shapes(MODAL, [0.3, 0.1, 0.2])
    np.testing.assert_allclose(line(first, "real part"), [[0.1, 0.2, 0.3], [1, -0.5, 0.5]])
    np.testing.assert_allclose(line(first, "imaginary part")[1], 0, atol=1e-12)
    (plane,) = jb.plot.shapes(MODAL, [[0, 0], [1, 0], [0, 1]], modes=1)
    np.testing.assert_allclose(plane.collections[0].get_array(), [1, 0.25, 0.5])
    bars = np.ptp(jb.plot.shapes(result)[0].collections[0].get_segments(), axis=1)[:, 1]
    np.testing.assert_allclose(bars, 1.96 * result.modes().shape_std[0] / 2**0.5, rtol=0.02)


def test_stabilisation_marks_what_stays(frf, result):
    def stage(frequency, damping, shapes):
        parts = 2 * np.pi * np.array(frequency), np.array(damping), np.arange(len(damping))
        return jb.Modes(*parts, shape=np.eye(2)[shapes])

    stages = (
        stage([1, 2, 3, 4], [0.1] * 4, [0] * 4),
        stage([1.005, 2, 3, 4, 4.1], [0.102, 0.2, 0.1, 0.2, 0.1], [0, 0, 1, 1, 0]),
    )
    ax = jb.plot.stabilisation(stages, frf)
    for label, hertz in {
        "stable": [1.005],
        "frequency, shape": [2],
        "frequency, damping": [3],
        "frequency": [4],
        "new": [1, 2, 3, 4, 4.1],
    }.items():
        np.testing.assert_allclose(line(ax, label)[0], hertz)
    assert list(line(ax, "new")[1]) == [4, 4, 4, 4, 5]
    with pytest.raises(ValueError, match="no stages"):
        jb.plot.stabilisation(Selection((), result))


def test_compare_residuals_and_poles_of_a_response(frf):
    errors = np.asarray(frf.response) - exact(OMEGA)
    axes = jb.plot.compare(MODAL, frf)
    expected = in_decibels(np.linalg.norm(errors[:, 1], axis=1))
    np.testing.assert_allclose(line(axes[1], "residual")[1], expected, atol=1e-9)
    sizes, _ = jb.plot.residuals(MODAL, frf)
    worst = np.argmax(np.linalg.norm(errors, axis=(0, 2)))
    assert f"worst: output {worst}" in sizes.get_title("left")
    np.testing.assert_allclose(
        line(sizes, "input 1")[1], abs(errors[:, worst, 1]) / frf.std[0, 0, 0]
    )
    x, y = line(jb.plot.poles_zeros(MODAL), "poles")
    np.testing.assert_allclose(np.sort(x + 1j * y), np.sort([*POLES, *POLES.conj()]))


def test_the_report_of_a_modal_result_lists_its_modes(result, frf):
    page = texts(jb.plot.report(result, frf, time_unit="s"))
    assert "frequency (Hz) damping (%)" in page and "Likeness of the shapes" in page
    assert all(f"{hertz:.6f}"[:4] in page for hertz in np.abs(POLES) / (2 * np.pi))
    assert "where held out" in texts(jb.plot.report(result, frf, split=100))


def test_the_report_has_numbers_units_a_step_and_an_envelope(lagged):
    result, data = lagged
    units = {"input_units": "V", "output_units": ["K"], "time_unit": "min"}
    figure = jb.plot.report(result, data, reword=str.upper, verdict="Good to 2 %.", **units)
    page, block = texts(figure), result.model.blocks[0]
    assert all(
        words in page for words in ("K/V", "time (min)", "THE MODEL LEAVES", "delay 0.5 min")
    )
    assert page.index("Verdict") < page.index("Good to 2 %.") < page.index("THE MODEL LEAVES")
    t, step = titled(figure, "Step").lines[0].get_data()
    expected = block.num[0] * -np.expm1(-np.maximum(t - 0.5, 0) / block.den[0])
    np.testing.assert_allclose(step, expected, atol=1e-9)
    envelope = titled(figure, "Fit").collections[0].get_paths()[0].vertices
    assert envelope[:, 1].max() == 9 and len(envelope) < len(data)
    assert len(line(titled(figure, "Detail"), "simulated")[0]) <= 1500


def test_long_names_stay_on_the_page_in_a_font_that_has_them(lagged):
    # DejaVu Sans lacks this sign, and the STIX fonts that come with matplotlib have it.
    name = "\N{CYLINDRICITY} and a very long name " * 20
    names = {"title": name, "input_names": name, "output_name": name, "output_units": name}
    figure = jb.plot.report(*lagged, time_unit=name, input_units=name, **names)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        figure.savefig(io.BytesIO())
    labels = [axis.label for ax in figure.axes for axis in (ax.xaxis, ax.yaxis)]
    for text in [*figure.texts, *labels, *figure.axes[-1].texts]:
        corners = text.get_window_extent().corners()
        assert not text.get_text() or all(figure.bbox.padded(1).contains(*xy) for xy in corners)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jb.plot.bode(MODAL, outputs=[3]), "from 0 to 2"),
        (lambda: jb.plot.bode(MODAL, output_names=["a"]), "1 names for 3"),
        (
            lambda: jb.plot.bode(MODAL, jb.FrequencyData(exact(OMEGA)[:, 0], omega=OMEGA)),
            "3 output",
        ),
        (lambda: jb.plot.mac(LAG), "no mode shapes"),
        (lambda: jb.plot.shapes(MODAL, np.eye(3)), "line or a plane"),
        (lambda: jb.plot.stabilisation([MODAL.modes()], damping=5), "0 to 1"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
