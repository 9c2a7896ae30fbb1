"""`compare_gradients`, against filters discretised by SciPy."""

import jax
import numpy as np
import pytest
from scipy.signal import cont2discrete, lfilter

import jaxbcd as jb

SAMPLES, DT = 400, 0.05
NUM, DEN = np.array([1.7]), np.array([0.1, 0.27, 1])
U, NOISE = np.random.default_rng(2).normal(size=(2, SAMPLES))
METHODS = ["analytic", "forward", "reverse", "differences"]


def filtered(num, den, signal):
    top, bottom, _ = cont2discrete((num, den), DT)
    return lfilter(top[0], bottom, signal)


OUTPUT = filtered(NUM, DEN, U)
Y = filtered([2], [0.25, 0.25, 1], U) + 0.2 * NOISE


def compare(y=Y, num=NUM, den=DEN, dt=DT, **options):
    return jb.compare_gradients(jb.TransferFunction(num, den), jb.Data(U, y, dt), **options)


def test_the_methods_give_the_gradient_and_filtering_twice_does_not():
    powers, by_b = ([1, 0], [1, 0, 0]), filtered([1], DEN, U)
    once = [-filtered(np.polymul(p, NUM), np.polymul(DEN, DEN), U) for p in powers]
    twice = [-filtered(p, DEN, OUTPUT) for p in powers]
    right, wrong = (-2 / SAMPLES * np.array([*rows, by_b]) @ (Y - OUTPUT) for rows in (once, twice))
    found = compare()
    for method in METHODS:
        np.testing.assert_allclose(found.gradients[method], right, 1e-7)
        assert found.errors[method].max() < 1e-7
    np.testing.assert_allclose(found.gradients["filtered twice"], wrong, 1e-8)
    np.testing.assert_allclose(
        found.errors["filtered twice"], np.abs(wrong / right - 1), 1e-6, 1e-9
    )
    assert found.errors["filtered twice"].max() > 0.01


@pytest.mark.parametrize(
    "case",
    [
        {"y": 1e9 * Y, "num": 1e9 * NUM, "den": DEN * [1e-12, 1e-6, 1], "dt": 1e-6 * DT},
        {"num": [0.0]},
        {"y": OUTPUT},
    ],
    ids=["odd units", "no numerator", "exact minimum"],
)
def test_errors_stay_meaningful(case):
    errors = compare(**case).errors
    # Where the gradient vanishes, errors are measured against that of faint noise.
    assert np.max([errors[method] for method in METHODS]) < (1e-4 if "num" not in case else 1e-7)


def test_the_table_has_each_parameter_method_and_timing():
    found = compare(repeats=1)
    lines = str(found).splitlines()
    assert lines[1].split() == [*METHODS, "filtered", "twice"]
    assert [line.split()[0] for line in lines[2:5]] == ["a1[0]", "a2[0]", "b0[0]"]
    assert float(lines[2].split()[1]) == pytest.approx(found.gradients["analytic"][0])
    assert list(found.seconds) == list(found.compile_seconds) == METHODS


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="repeats"):
        compare(repeats=0)
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(compare)(Y)
    with pytest.raises(ValueError, match="stable model"):
        compare(den=[1e-4, -0.1, 1])
