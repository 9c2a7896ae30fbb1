"""Filters in discrete time, and the bounded response of an unstable system, against SciPy."""

import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from jaxbcd._filters import Blocks, Clock, all_pole, is_invertible, moving_sum, outputs

ROWS = np.random.default_rng(0).standard_normal((2, 333))


@given(st.lists(st.floats(-1.6, 1.6), min_size=3, max_size=3))
def test_the_recursion_and_its_test_of_stability(c):
    radius = abs(np.roots([1, *c])).max()
    with np.errstate(all="ignore"):
        assert abs(radius - 1) < 1e-3 or is_invertible(np.array(c)) == (radius < 1)
    np.testing.assert_allclose(
        moving_sum(np.array(c), ROWS), signal.lfilter(c, 1, ROWS), atol=1e-12
    )
    if radius < 1:
        expected = signal.lfilter([1], [1, *c], ROWS)
        np.testing.assert_allclose(jax.jit(all_pole)(np.array(c), ROWS), expected, atol=1e-7)


def test_unstable_modes_run_backwards_and_the_others_forwards():
    num, den, u = [0.3, 1.0], np.poly([0.2, -0.5, 0]), ROWS[0]
    expected = 0
    for residue, pole in zip(*signal.residue(num, den)[:2], strict=True):
        step, gain = np.exp(pole), residue * (np.expm1(pole) / pole if pole else 1)
        if pole > 0:
            expected += signal.lfilter([-gain / step], [1, -1 / step], u[::-1])[::-1]
        else:
            expected += signal.lfilter([0, gain], [1, -step], u)
    blocks = Blocks(np.array([[*num[::-1], 0, 0]]), den[None, ::-1], np.array([3]), None)
    clock = Clock(np.array(1.0), None, "zoh", is_bounded=True)
    np.testing.assert_allclose(outputs(blocks, u[None], clock)[0], expected, atol=1e-9)
