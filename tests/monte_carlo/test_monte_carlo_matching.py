import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxbcd as jb
from jaxbcd._monte_carlo.matching import matched_places, pair

TF = jb.TransferFunction
LAG, MODE = TF([2], [0.5, 1]), TF([1], [0.025, 0.01, 1])


def pairing_of(system, start):
    return pair(system, start, np.ones(len(start.param_names), bool))


@given(st.permutations(range(4)), st.integers(-6, 6), st.integers(0, 1000))
def test_close_modes_are_matched_in_any_order_and_units(order, exponent, seed):
    random = np.random.default_rng(seed)
    frequency = 10.0**exponent * np.array([1, 1.03, 1.06, 4])

    def blocks(damping, frequency, gain):
        rows = zip(damping, frequency, gain, strict=True)
        return [TF([k], [w**-2, 2 * zeta / w, 1]) for zeta, w, k in rows]

    system = jb.Model.additive(*blocks([0.01] * 4, frequency, [1, 1, -1, 0.01]))
    # Damping and gain are far less certain than the frequencies are apart.
    scatter = random.uniform(0.7, 1.3, (2, 4))
    near = frequency * random.uniform(0.997, 1.003, 4)
    fitted = blocks(0.01 * scatter[0], near, [1, 1, -1, 0.01] * scatter[1])
    shuffled = np.asarray(jb.Model.additive(*(fitted[i] for i in order)).params)
    places = matched_places(pairing_of(system, system), np.stack([shuffled, shuffled * np.nan]))
    np.testing.assert_array_equal(shuffled[places[0]], jb.Model.additive(*fitted).params)
    np.testing.assert_array_equal(places[1], np.arange(12))


def test_blocks_of_other_orders_inputs_and_delays_are_put_in_the_order_of_the_system():
    late = TF([2], [0.5, 1], 3.0)
    system = jb.Model([MODE, LAG, late, LAG], [0, 0, 0, 1])
    searched = TF([5], [4, 1], 2.5, delay_range=(2, 4))
    blocks = [searched, TF([6], [7, 1]), TF([8], [9, 1]), TF([10, 11], [12, 13, 1])]
    start = jb.Model(blocks, [0, 1, 0, 0])
    pairing, params = pairing_of(system, start), np.asarray(start.params)
    matched = params[matched_places(pairing, params[None])[0]]
    np.testing.assert_array_equal(matched, [13, 12, 11, 10, 9, 8, 4, 5, 7, 6, 2.5])
    np.testing.assert_array_equal(pairing.truth.params, [0.01, 0.025, 1, 0, *[0.5, 2] * 3, 3])


@pytest.mark.parametrize(
    "start", [jb.Model([MODE]), jb.Model.additive(LAG, LAG), jb.Model.miso(MODE, LAG)]
)
def test_a_structure_that_cannot_hold_the_system_has_no_truth(start):
    assert pairing_of(jb.Model.additive(MODE, LAG), start).truth is None
