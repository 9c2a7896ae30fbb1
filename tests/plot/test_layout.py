"""What a reader sees once a picture is laid out: nothing covered, and everything explained."""

import itertools

import numpy as np
import pytest

import jaxbcd as jb

matplotlib = pytest.importorskip("matplotlib")
matplotlib.use("agg")
plt = pytest.importorskip("matplotlib.pyplot")

NAMES = ["top temperature", "bottom", "level"]
SHAPES = np.array([[1, 2, -1], [2, 0.5, 1]])
MODAL = jb.ModalModel([-0.1 + 3j, -0.2 + 8j], -1e-7j * SHAPES, [[1, 0.5], [-0.3, 1]])


@pytest.fixture(scope="module")
def matrix():
    """Three outputs of two inputs, far from zero, over a long record."""
    rng = np.random.default_rng(0)
    lags = [
        jb.TransferFunction([[2], [-1], [1]], [3e3, 1]),
        jb.TransferFunction([[1], [3], [2]], [800, 1]),
    ]
    u, model = np.repeat(rng.normal(size=(160, 2)), 20, axis=0), jb.Model(lags, [0, 1])
    y = np.array(model.simulate(u, 100)) + 300 + 0.05 * rng.normal(size=(3200, 3))
    return jb.fit((data := jb.Data(u, y, 100))[:2400], model, offset=True), data


@pytest.fixture(scope="module")
def modal():
    omega = np.linspace(2, 12, 120)
    noise = np.random.default_rng(0).normal(size=(120, 3, 2, 2)) @ [5e-9, 5e-9j]
    frf = jb.FrequencyData(np.asarray(MODAL.frequency_response(omega)) + noise, omega=omega)
    return jb.fit(frf, MODAL), frf


def tick_labels(axis):
    low, high = sorted(axis.get_view_interval())
    ticks = (
        t for t in [*axis.get_major_ticks(), *axis.get_minor_ticks()] if t.get_loc() is not None
    )
    return [tick.label1 for tick in ticks if tick.get_visible() and low <= tick.get_loc() <= high]


def require_legible(figure):
    figure.draw_without_rendering()
    plots = [ax for ax in figure.axes if ax.axison]
    legends = [*figure.legends, *filter(None, (ax.get_legend() for ax in figure.axes))]
    words = [*figure.texts]
    for ax in figure.axes:
        titles = (child for child in ax.get_children() if isinstance(child, matplotlib.text.Text))
        words += [title for title in titles if title not in ax.texts]
    for axis in (axis for ax in plots for axis in (ax.xaxis, ax.yaxis)):
        words += [axis.label, axis.offsetText, *tick_labels(axis)]
    shown = [*legends, *(word for word in words if word.get_visible() and word.get_text())]
    boxes = [(artist, artist.get_window_extent().padded(-1.5)) for artist in shown]
    assert [
        a for a, box in boxes if not all(figure.bbox.contains(*xy) for xy in box.corners())
    ] == []
    assert [(a, b) for (a, x), (b, y) in itertools.combinations(boxes, 2) if x.overlaps(y)] == []
    assert [a for a, box in boxes for ax in plots if box.overlaps(ax.bbox)] == []
    return {text.get_text() for legend in legends for text in legend.get_texts()}


def test_the_report_of_a_small_matrix_shows_every_output_by_its_name(matrix):
    result, data = matrix
    figure = jb.plot.report(result, data, split=2400, output_names=NAMES, time_unit="s")
    explained = require_legible(figure)
    assert {
        "held out",
        "detail",
        "measured (envelope)",
        "95 % band",
        "99 % noise band",
    } <= explained
    page = [text.get_text() for text in figure.findobj(matplotlib.text.Text)]
    assert not any(text.startswith("output") for text in page)
    assert sum(ax.get_ylabel() == "residual" for ax in figure.axes) == 4
    for row, name in enumerate(NAMES):
        assert f"For {name}:" in page
        record, *_, step = (ax for ax in figure.axes if ax.get_ylabel() == name)
        assert record.collections[0].get_paths()[0].vertices[:, 1].max() == data.y[:, row].max()
        gains = [block.num[row, 0] for block in result.model.blocks]
        np.testing.assert_allclose([one.get_ydata()[-1] for one in step.lines], gains, rtol=0.01)


def test_the_report_of_a_modal_model_has_its_shapes(modal):
    figure = jb.plot.report(*modal, output_names=NAMES)
    assert {"real part", "95 % error bar", "± one standard error"} <= require_legible(figure)
    cells = [ax for ax in figure.axes if ax.get_title("left").startswith("mode ")]
    for ax, shape in zip(cells, SHAPES, strict=True):
        np.testing.assert_allclose(ax.lines[0].get_ydata(), shape / 2, atol=0.02)
        assert [label.get_text() for label in ax.get_xticklabels()] == NAMES


@pytest.mark.slow
@pytest.mark.parametrize("picture", ["compare", "residuals", "singular_values"])
def test_pictures_of_several_outputs_are_legible(picture, matrix, modal):
    for case in matrix, modal:
        assert require_legible(np.ravel(getattr(jb.plot, picture)(*case))[0].figure)


def test_the_legend_of_very_many_inputs_leaves_room_for_the_picture():
    lags = (jb.TransferFunction([1], [1 + number, 1]) for number in range(40))
    assert {"input 0", "…", "poles"} <= require_legible(
        jb.plot.poles_zeros(jb.Model.miso(*lags)).figure
    )


@pytest.mark.parametrize("band", [(1000, 2900), (1e4, 1.1e4), (15, 700), (1e-5, 1e5)])
def test_a_narrow_bode_plot_keeps_its_ticks_apart_and_its_legend_under_a_later_title(band):
    figure, axes = plt.subplots(2, figsize=(3, 5), layout="constrained")
    two = jb.Model.miso(jb.TransferFunction([1], [1, 1]), jb.TransferFunction([2], [3, 1]))
    jb.plot.bode(two, omega=np.geomspace(*band), axes=axes)[0].set_title("A title set later")
    assert require_legible(figure) == {"input 0", "input 1"}
    assert sum(bool(label.get_text()) for label in tick_labels(axes[1].xaxis)) >= 2
