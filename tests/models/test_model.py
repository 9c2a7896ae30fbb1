import copy
import pickle

import jax
import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

import jaxbcd as jb
from jaxbcd import Model, Order
from jaxbcd import TransferFunction as TF

OMEGA = np.geomspace(0.05, 100, 40)
MODEL = Model([TF([2, 6], [1, 4, 2], 0.5, delay_range=(0, 2)), TF([3], [0.5, 1, 0])], [1, 0])


def test_params_run_block_by_block_and_end_with_delays():
    assert MODEL.param_names == ("a1[0]", "a2[0]", "b0[0]", "b1[0]", "a1[1]", "b0[1]", "delay[0]")
    assert_array_equal(MODEL.params, [2, 0.5, 3, 1, 0.5, 3, 0.5])
    changed = MODEL.with_params([1, 2, 3, 4, 5, 6, 1.5])
    assert_array_equal(changed.blocks[0].num, [4, 3])
    assert_array_equal(changed.blocks[1].den, [5, 1, 0])
    assert changed.blocks[0].delay == 1.5
    assert [block.order for block in changed.blocks] == [Order(2, 1, 0, (0, 2)), Order(1, 0, 1)]


def test_models_are_immutable_pytrees():
    with pytest.raises(AttributeError, match="immutable"):
        MODEL.inputs = (0, 0)
    batch = jax.vmap(MODEL.with_params)(np.outer([1.0, 2.0], MODEL.params))
    assert_array_equal(batch.params[1], 2 * MODEL.params)
    rebuilt = eval(repr(MODEL), vars(jb))
    for twin in (pickle.loads(pickle.dumps(MODEL)), copy.deepcopy(MODEL), rebuilt):
        assert jax.tree.structure(twin) == jax.tree.structure(MODEL)
        assert_array_equal(twin.params, MODEL.params)


def test_a_traced_list_keeps_its_integrator():
    assert jax.jit(lambda tau: TF([1.0], [tau, 1.0, 0.0]))(2.0).order == Order(1, 0, 1)


def test_frequency_response_has_an_axis_for_inputs():
    delayed = signal.freqs([2, 6], [1, 4, 2], OMEGA)[1] * np.exp(-0.5j * OMEGA)
    integrating = signal.freqs([3], [0.5, 1, 0], OMEGA)[1]
    assert_allclose(MODEL.frequency_response(OMEGA), np.c_[integrating, delayed])
    assert_allclose(Model.additive(*MODEL.blocks).frequency_response(OMEGA), integrating + delayed)


def test_modes_are_listed_slowest_first():
    sum_of_two = Model.additive(oracle.mode(30, 0.1), oracle.mode(3, 0.02)).combined().blocks[0]
    fifth_order = TF([1], np.convolve(sum_of_two.den, [0.1, 1]))
    modes = Model.additive(fifth_order, oracle.mode(5, 2.0), TF([1], [1, 0])).modes()
    assert_allclose(modes.frequency, [3, 5, 10, 30])
    assert_allclose(modes.damping, [0.02, 2, 1, 0.1])
    assert_array_equal(modes.block, [0, 1, 0, 0])


@given(seed=st.integers(0, 2**32 - 1), zeros=st.integers(0, 7))
def test_modal_form_and_back_keep_the_response(seed, zeros):
    model = Model([oracle.random_block(np.random.default_rng(seed), 7, zeros)])
    modal, expected = model.to_modal(), model.frequency_response(OMEGA)
    assert max(block.order.poles for block in modal.blocks) <= 2
    for same in (modal, modal.combined()):
        assert_allclose(same.frequency_response(OMEGA), expected, atol=1e-8 * abs(expected).max())
    assert_allclose(modal.combined().blocks[0].den, model.blocks[0].den, rtol=1e-9)


def test_repeated_poles_and_integrators_stay_together():
    model = Model([TF([1, 2], np.poly([0, 0, -1, -1, -1, -1, -8]), delay=0.3)])
    modal = model.to_modal()
    assert [(b.order.poles, b.integrators) for b in modal.blocks] == [(0, 2), (4, 0), (1, 0)]
    assert_allclose(modal.frequency_response(OMEGA), model.frequency_response(OMEGA), atol=1e-10)


def test_only_blocks_of_one_input_and_delay_are_combined():
    blocks = [TF([1], [1, 0]), TF([2], [1, 1, 0]), TF([1], [1, 1], 0.2), TF([1], [1, 3])]
    model = Model(blocks, [0, 0, 0, 1])
    assert model.combined().inputs == (0, 0, 1)
    assert model.combined().blocks[0].order == Order(1, 1, integrators=1)
    assert_allclose(model.combined().frequency_response(OMEGA), model.frequency_response(OMEGA))


@pytest.mark.parametrize(
    "build, cause",
    [
        (lambda: TF([1, 2, 3], [1, 1]), "improper"),
        (lambda: TF([1], [0, 0]), "den is zero"),
        (lambda: TF([np.nan], [1, 1]), "num is NaN"),
        (lambda: TF([1j], [1, 1]), "complex"),
        (lambda: TF([1], [[1, 1], [2, 1]]), "flat list"),
        (lambda: TF([1], [1, 1], -1), "not negative"),
        (lambda: TF([1], [1, 1], (0, 3)), "delay_range"),
        (lambda: Order(1, 2), "improper"),
        (lambda: Order(1.5), "whole number"),
        (lambda: Order(1, delay=(3, 1)), "low <= high"),
        (lambda: Model([]), "one or more blocks"),
        (lambda: Model(MODEL.blocks), "Model.additive"),
        (lambda: MODEL.with_params([1, 2]), "7 parameters"),
        (lambda: MODEL.simulate(np.ones(9), dt=1), "reads input column 1"),
        (lambda: MODEL.simulate(np.ones((2, 9)), dt=1), "transposed"),
    ],
)
def test_bad_arguments_name_their_cause(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()
