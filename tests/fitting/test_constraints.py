"""`fixed` and `bounds` on modal models, on the gains of several outputs, and in `select`."""

import jax
import numpy as np
import pytest
from scipy import optimize
from systems import central_difference, complex_noise, response_of, structure

import jaxbcd as jb

pytestmark = pytest.mark.filterwarnings("error::jaxbcd.FitWarning")
# The faster mode comes first, so that a fit which sorted them would hold the wrong one.
MODES, OMEGA = structure(0, (420, 150), outputs=2), np.linspace(20, 800, 120)
CLEAN = response_of(MODES, OMEGA)
NOISY = CLEAN + 0.02 * abs(CLEAN).mean() * complex_noise(np.random.default_rng(0), CLEAN.shape)
FRF, START = jb.FrequencyData(NOISY, omega=OMEGA, weight="uniform"), jb.ModalModel(*MODES)


def test_a_constrained_modal_fit_is_scipys():
    names, given = START.param_names, dict(zip(START.param_names, START.params, strict=True))
    fixed = {"frequency[0]": 421.0, "direct[1,0]": 0.0}
    shape = given["shape[0,1,0]"]
    bounds = {
        "damping[1]": (1.05 * given["damping[1]"], 1),
        "shape[0,1,0]": sorted([0, 0.98 * shape]),
    }
    result = jb.fit(FRF, START, fixed=fixed, bounds=bounds)
    found, std = (dict(zip(names, map(float, v), strict=True)) for v in (result.params, result.std))
    assert all(found[name] == value and std[name] == 0 for name, value in fixed.items())
    assert sum("is at its bound" in notice for notice in result.notices) == 2

    is_pivot = np.char.startswith(names, "participation") & (np.asarray(result.std) == 0)
    free = ~np.isin(names, list(fixed)) & ~is_pivot
    ranges = np.array([bounds.get(name, (-np.inf, np.inf)) for name in names])[free].T

    def errors(values):
        params = np.array(result.params)
        params[free] = values
        return np.ravel(START.with_params(params).frequency_response(OMEGA) - NOISY).view(float)

    first = np.clip(np.asarray(START.params)[free], *ranges)
    best = optimize.least_squares(
        errors, first, bounds=ranges, x_scale="jac", ftol=1e-14, xtol=1e-14, gtol=1e-14
    )
    np.testing.assert_allclose(result.cost, 2 * best.cost / NOISY.size, rtol=1e-7)


def test_a_list_of_names_keeps_the_values_of_the_start():
    result = jb.fit(FRF, START, fixed=["damping[0]", "direct[0,0]"])
    for name in ("damping[0]", "direct[0,0]"):
        place = START.param_names.index(name)
        assert result.params[place] == START.params[place] and result.std[place] == 0


@pytest.mark.slow
def test_a_modal_fit_follows_its_fixed_values():
    def damping(values):
        fixed = {"frequency[0]": 420 + values[0], "direct[1,0]": 1e-3 * values[1]}
        return jb.fit(FRF, START, fixed=fixed).modes().damping[0]

    expected = [central_difference(damping, np.zeros(2), step, 1e-3) for step in np.eye(2)]
    np.testing.assert_allclose(jax.grad(damping)(np.zeros(2)), expected, rtol=1e-4)


def lag_response(gains):
    clean = np.outer(1 / (1 + 0.01j * OMEGA), gains)[..., None]
    noise = 0.01 * complex_noise(np.random.default_rng(0), clean.shape)
    return jb.FrequencyData(clean + noise, omega=OMEGA)


def test_the_gain_of_one_of_several_outputs_is_held():
    result = jb.fit(lag_response([1, -2]), [(1, 0)], fixed={"gain[0,1]": -2})
    assert result.params[2] == -2 and result.std[2] == 0
    assert np.all(abs(result.params[:2] - np.array([0.01, 1])) < 4 * result.std[:2])


@pytest.mark.parametrize("candidates", ["auto", [[(1, 0)], [(2, 0)]]], ids=["auto", "list"])
def test_select_holds_a_name_in_each_candidate_that_has_it(candidates):
    frf = lag_response([3])
    best = jb.select(frf, candidates, fixed={"gain[0]": 3}, bounds={"a1[0]": (1e-3, 1)}).best
    assert best.params[1] == 3 and best.std[1] == 0 and abs(best.params[0] - 0.01) < 4 * best.std[0]
    with pytest.raises(ValueError, match="has a parameter 'gian"):
        jb.select(frf, candidates, fixed={"gian[0]": 3})
