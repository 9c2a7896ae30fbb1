"""Modal models, and models with several outputs, against their closed forms."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from systems import DT, outputs_of, residues_of, response_of, structure

import jaxbcd as jb

OMEGA = np.linspace(10, 1500, 40)


@given(st.integers(0, 2**31), st.integers(1, 3), st.integers(1, 3))
def test_the_response_and_the_modes_are_those_given(seed, outputs, inputs):
    modes = structure(seed, outputs=outputs, inputs=inputs)
    direct = np.random.default_rng(seed).standard_normal((outputs, inputs))
    model = jb.ModalModel(*modes, direct=direct, delay=1e-3)
    expected = (response_of(modes, OMEGA) + direct) * np.exp(-1e-3j * OMEGA)[:, None, None]
    np.testing.assert_allclose(model.frequency_response(OMEGA), expected, atol=1e-12)
    blocks = model.to_blocks().frequency_response(OMEGA)
    np.testing.assert_allclose(np.reshape(blocks, expected.shape), expected, atol=1e-12)
    found = model.modes()
    np.testing.assert_allclose(
        residues_of((0, found.shape, found.participation)), residues_of(modes)
    )
    np.testing.assert_allclose(abs(found.participation).max(axis=1), 1)
    assert np.array_equal(model.with_params(model.params).params, model.params)


def test_it_simulates_as_its_sampled_modes_do():
    modes, u = structure(0), np.random.default_rng(0).standard_normal((300, 2))
    np.testing.assert_allclose(
        jb.ModalModel(*modes).simulate(u, DT), outputs_of(modes, u), atol=1e-11
    )


def test_the_assurance_criterion_ignores_scale_and_phase():
    poles, shapes, participations = structure(1)
    ours = jb.ModalModel(poles, shapes, participations).modes()
    theirs = jb.ModalModel(poles, shapes[::-1] * (2 - 3j), participations).modes()
    unit = shapes / np.linalg.norm(shapes, axis=1, keepdims=True)
    np.testing.assert_allclose(ours.mac(), abs(unit.conj() @ unit.T) ** 2)
    np.testing.assert_allclose(ours.mac(theirs), np.asarray(ours.mac())[:, ::-1])
    with pytest.raises(ValueError, match="same outputs"):
        jb.Model([jb.TransferFunction(1, [1, 1, 1])]).modes().mac()


def test_each_row_of_a_numerator_is_an_output():
    nums, dens = [[[1, 2], [3, 4]], [[5], [6]]], [[0.5, 0.2, 1], [2, 1]]
    model = jb.Model.additive(*map(jb.TransferFunction, nums, dens))
    u, omega = np.random.default_rng(0).standard_normal(50), np.array([0.3, 2.0])
    for output in range(2):
        alone = jb.Model.additive(
            *(jb.TransferFunction(n[output], d) for n, d in zip(nums, dens, strict=True))
        )
        np.testing.assert_allclose(
            model.simulate(u, 0.1)[:, output], alone.simulate(u, 0.1), atol=1e-12
        )
        for same in (model, model.combined(), model.combined().to_modal()):
            np.testing.assert_allclose(
                same.frequency_response(omega)[:, output, 0], alone.frequency_response(omega)
            )
    assert dict(zip(model.param_names, model.params.tolist(), strict=True))["b1[0,1]"] == 3
    pole = np.roots(dens[0])[0]
    residues = [np.array([5, 6]) / 2, np.polyval(np.transpose(nums[0]), pole) / (pole + 0.2)]
    np.testing.assert_allclose(jax.jit(jb.Model.modes)(model).shape, residues)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: jb.Modal(0), "1 or more"),
        (lambda: jb.Modal(2, rank=2), "'full'"),
        (lambda: jb.Modal(2, rigid=1, measured="acceleration"), "direct term"),
        (lambda: jb.ModalModel([-1.0], [1]), "upper pole"),
        (lambda: jb.ModalModel([-1 + 5j], np.ones((2, 3))), "a row for each"),
        (
            lambda: jb.Model.additive(*(jb.TransferFunction(n, [1, 1]) for n in (1, [[1], [2]]))),
            "every output",
        ),
    ],
)
def test_bad_structures_name_their_cause(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()
