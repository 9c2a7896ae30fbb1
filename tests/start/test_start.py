"""From orders alone, the fit must be at least as good as the system that made the data."""

import jax
import numpy as np
import pytest
from families import (
    close_modes,
    draw,
    four_structures,
    high_order,
    inverse_response,
    late_and_non_minimum_phase,
    late_resonance,
    modes,
    stiff,
    ten_modes,
    two_delays,
    unlike_blocks,
)
from numpy.testing import assert_allclose
from scipy import io

import jaxbcd as jb


@pytest.mark.parametrize(
    "family",
    [
        modes,
        close_modes,
        high_order,
        unlike_blocks,
        stiff,
        late_resonance,
        pytest.param(late_and_non_minimum_phase, marks=pytest.mark.slow),
        inverse_response,
        pytest.param(two_delays, marks=pytest.mark.slow),
        pytest.param(four_structures, marks=pytest.mark.slow),
        ten_modes,
    ],
)
def test_the_global_minimum_is_found(family):
    for seed in range(4):
        system, data = draw(family, seed)
        result = jb.fit(data, [block.order for block in system.blocks], inputs=system.inputs)
        assert result.converged
        assert result.cost <= np.mean((data.y - system.simulate(data.u, dt=1)) ** 2)


@pytest.mark.slow
def test_the_search_is_deterministic_unit_free_and_batches():
    _, data = draw(modes, 0)
    alone = jb.fit(data, [(2, 0)] * 4)
    scales = np.array([1, 1e-7, 1e6])
    batch = jax.jit(
        jax.vmap(lambda s: jb.fit(jb.Data(data.u / s, data.y * s, dt=s), [(2, 0)] * 4))
    )(scales)
    assert np.array_equal(jb.fit(data, [(2, 0)] * 4).params, alone.params)
    assert_allclose(
        batch.modes().frequency * scales[:, None], [alone.modes().frequency] * 3, rtol=1e-7
    )


def test_the_search_keeps_to_bounds_and_fixed_values():
    system, data = draw(modes, 1)
    omegas = np.asarray(system.modes().frequency)
    gain = float(system.blocks[0].num[0])
    bounds = {f"frequency[{3 - i}]": (0.9 * omega, 1.1 * omega) for i, omega in enumerate(omegas)}
    result = jb.fit(data, [(2, 0)] * 4, bounds=bounds, fixed={"gain[3]": gain})
    assert result.converged and result.model.blocks[3].num[0] == gain
    assert_allclose(result.params[1::3][::-1] ** -0.5, omegas, rtol=1e-3)


def test_the_robot_arm_example_reaches_its_known_fit(measured, capsys):
    from examples import robot_arm

    result = robot_arm.main([str(measured / "robot_arm.dat")])
    assert result.converged and result.fit_percent >= 90.7
    assert_allclose(result.modes().hertz, [0.0582, 0.1267], atol=1e-4)
    assert "Status: converged" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxbcd.FitWarning")
def test_the_flexible_structure_reaches_its_known_fit(measured):
    table = io.loadmat(measured / "flexible_structure.mat")["flexible_structure_dat"]
    table = table - table.mean(0)
    data, orders = jb.Data(table[:, :2], table[:, 2], dt=1 / 1024), [(2, 2)] + [(2, 1)] * 13
    assert jb.fit(data, orders * 2, inputs=[0] * 14 + [1] * 14).fit_percent >= 86.1
