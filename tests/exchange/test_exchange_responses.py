"""Frequency responses to and from python-control."""

import jax
import numpy as np
import pytest

import jaxbcd as jb

control = pytest.importorskip("control")

OMEGA = np.array([3.0, 0.5, 10.0, 1.0])
LAG = 1 / (1j * OMEGA + 1)


@pytest.mark.parametrize(
    ("outputs", "inputs", "shape"), [(1, 1, ()), (1, 3, (3,)), (2, 1, (2, 1)), (2, 3, (2, 3))]
)
def test_both_ways_agree_with_the_system(outputs, inputs, shape):
    c, b = np.arange(1.0, outputs + 1)[:, None], np.arange(3.0, inputs + 3)[None]
    system = control.ss(-1, b, c, np.zeros((outputs, inputs)))
    response = (LAG[:, None, None] * (c @ b)).reshape(4, *shape)

    exported = jb.to_control(jb.FrequencyData(response, omega=OMEGA, std=0.1))
    assert isinstance(exported, control.FrequencyResponseData) and exported.isctime(strict=True)
    np.testing.assert_array_equal(exported.omega, np.sort(OMEGA))
    np.testing.assert_allclose(exported.eval(3.0), system(3j))

    imported = jb.from_control(control.frequency_response(system, np.sort(OMEGA)))
    assert imported.response.shape == response.shape
    np.testing.assert_allclose(imported.response, response[np.argsort(OMEGA)])


def test_unsorted_lines_keep_their_values():
    frf = jb.from_control(control.frd(LAG, OMEGA))
    np.testing.assert_array_equal(frf.omega, OMEGA)
    np.testing.assert_array_equal(frf.response, LAG)


def test_what_cannot_be_exchanged_is_refused():
    frf = jb.FrequencyData(LAG, omega=OMEGA)
    for call, message in [
        (lambda: jb.from_control(control.frd(LAG, OMEGA, 0.1)), "discrete-time"),
        (lambda: jb.from_control(control.frd(LAG * np.nan, OMEGA)), "NaN"),
        (lambda: jb.to_control(frf, 0.1), "apply to models"),
        (lambda: jb.to_control(frf, form="ss"), "apply to models"),
        (lambda: jax.jit(jb.to_control)(frf), "outside jit"),
        (lambda: jb.to_control(jax.tree.map(lambda x: np.stack([x, x]), frf)), "batch"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
