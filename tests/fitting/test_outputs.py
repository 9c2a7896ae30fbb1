"""Fits with several outputs: plain orders, and shared modes."""

import jax
import numpy as np
import optax
import pytest
from scipy import io, optimize
from systems import (
    DT,
    central_difference,
    complex_noise,
    outputs_of,
    residues_of,
    response_of,
    structure,
)

import jaxbcd as jb
from jaxbcd._objective.separable import projection
from jaxbcd._start import modal_search

pytestmark = pytest.mark.filterwarnings("error::jaxbcd.FitWarning")
MODES, OMEGA = structure(0), np.linspace(20, 1200, 250)
UNITS = np.array([1e-4, 1, 50, 1e3])


def response(modes=MODES, seed=0, share=0.03, extra=0):
    clean = response_of(modes, OMEGA) + extra
    noise = complex_noise(np.random.default_rng(seed), clean.shape)
    return clean + share * np.sqrt(np.mean(abs(clean) ** 2)) * noise


def record(modes=MODES, seed=0, samples=1000):
    """Cut from mid-run, with offsets, and a unit for each sensor."""
    rng = np.random.default_rng(seed)
    u = rng.standard_normal((samples + 500, modes[2].shape[1]))
    clean = outputs_of(modes, u)[500:]
    y = (clean + clean.std() * (3 + 0.03 * rng.standard_normal(clean.shape))) * UNITS
    return jb.Data(u[500:], y, DT), 3 * clean.std() * UNITS


def assert_has_modes(result, modes, scale=1):
    found = result.modes()
    assert np.all(abs(found.frequency - abs(modes[0])) < 4.5 * found.frequency_std)
    assert np.all(abs(found.damping + modes[0].real / abs(modes[0])) < 4.5 * found.damping_std)
    pivots = np.argmax(np.asarray(found.participation) == 1, axis=1)
    shapes = residues_of(modes)[np.arange(len(pivots)), :, pivots] * scale
    deviations = abs(found.shape - shapes) / found.shape_std
    assert deviations.max() < 4 and np.mean(deviations**2) > 0.2


@pytest.mark.slow
def test_signals_too_large_to_keep_are_filtered_again(monkeypatch):
    # No other test has this length, so the program is traced with this limit.
    monkeypatch.setattr(projection, "_MOST_KEPT_BYTES", 0)
    data, _ = record(samples=5000)
    assert_has_modes(jb.fit(data, jb.Modal(3), offset=True, initial_state="estimate"), MODES, UNITS)


def test_a_modal_fit_is_scipys_minimum_with_its_standard_errors():
    frf = jb.FrequencyData(response(), omega=OMEGA, weight="uniform")
    result = jb.fit(frf, jb.Modal(3))
    free = np.asarray(result.std) > 0

    def errors(values):
        params = np.array(result.params)
        params[free] = values
        error = np.asarray(
            result.model.with_params(params).frequency_response(OMEGA) - frf.response
        )
        return error.ravel().view(float)

    best = optimize.least_squares(
        errors, np.asarray(result.params)[free] + 0.3 * result.std[free], x_scale="jac"
    )
    assert np.all(abs(best.x - result.params[free]) < 0.01 * result.std[free])
    covariance = np.linalg.inv(best.jac.T @ best.jac) * 2 * best.cost / (len(best.fun) - free.sum())
    np.testing.assert_allclose(result.std[free], np.sqrt(covariance.diagonal()), rtol=0.25)
    ours = np.asarray(result.covariance)[np.ix_(free, free)]
    correlations = [c / np.sqrt(np.outer(c.diagonal(), c.diagonal())) for c in (ours, covariance)]
    np.testing.assert_allclose(*correlations, atol=0.1)
    np.testing.assert_allclose(jb.cost(result.model, frf), result.cost)
    assert_has_modes(result, MODES)
    assert result.notices == ()


def test_modes_at_one_frequency_are_separated():
    twins = structure(3, (400, 400.3, 900))
    result = jb.fit(jb.FrequencyData(response(twins), omega=OMEGA, weight="uniform"), jb.Modal(3))
    assert np.all(result.modes().mac(jb.ModalModel(*twins).modes()).max(axis=0) > 0.97)


def test_a_spare_mode_is_named():
    frf = jb.FrequencyData(response(structure(4, (150, 900))), omega=OMEGA, weight="uniform")
    assert "may be spare" in jb.fit(frf, jb.Modal(3)).notices[0]


def test_time_records_in_any_units_with_offsets_states_and_a_dead_sensor():
    (data, offsets), options = record(), {"offset": True, "initial_state": "estimate"}
    result = jb.fit(data, jb.Modal(3), **options)
    assert_has_modes(result, MODES, UNITS)
    assert np.all(abs(result.offset - offsets) < 4 * result.offset_std) and result.notices == ()
    y, spread = np.asarray(data.y), np.linalg.norm(data.y - data.y.mean(axis=0), axis=0)
    percents = 100 * (1 - np.linalg.norm(y - result.simulate(data), axis=0) / spread)
    np.testing.assert_allclose(result.fit_percents, percents)

    rescaled = jb.fit(jb.Data(data.u, y / UNITS, DT), jb.Modal(3), **options)
    np.testing.assert_allclose(rescaled.modes().damping, result.modes().damping, rtol=1e-6)
    dead = jb.fit(jb.Data(data.u, y * [1, 1, 0, 1] + [0, 0, 7, 0], DT), jb.Modal(3), **options)
    assert "Output(s) 2 do not respond" in dead.notices[0] and np.isclose(dead.offset[2], 7)
    with pytest.warns(jb.FitWarning):
        alike = jb.fit(jb.Data(data.u[:, [0, 0]], y, DT), jb.Modal(3), **options)
    assert alike.status == jb.Status.NOT_EXCITED and "collinear" in alike.notices[0]


def one_shaker():
    modes = structure(2, (150, 420), inputs=1, twist=0)
    rng = np.random.default_rng(0)
    u, mask = rng.standard_normal((600, 1)), rng.random((600, 4)) > 0.1
    clean = outputs_of(modes, u)
    y = (clean + clean.std() * rng.standard_normal((600, 4)) * [0.01, 0.03, 0.1, 0.3]) * UNITS
    return jb.Data(u, np.where(mask, y, np.nan), DT, mask=mask), modes


@pytest.mark.parametrize(
    "solver",
    [
        None,
        jb.BlockDescent("srivc"),
        pytest.param(jb.BlockDescent("gn"), marks=pytest.mark.slow),
        pytest.param(jb.Optax(optax.lbfgs()), marks=pytest.mark.slow),
    ],
    ids=["joint", "srivc", "gn", "optax"],
)
def test_plain_orders_share_their_poles_under_every_solver(solver):
    data, modes = one_shaker()
    dens = [[1 / abs(pole) ** 2 * 1.01, 0.05 / abs(pole), 1] for pole in modes[0]]
    start = jb.Model.additive(*(jb.TransferFunction(np.ones((4, 1)), den) for den in dens))
    result = jb.fit(data, start if solver else [(2, 0)] * 2, solver=solver)
    assert_has_modes(result, modes, UNITS)

    def likelihood(params):
        errors = np.asarray(data.y - result.model.with_params(params).simulate(data.u, DT))
        return np.sum(np.asarray(data.mask).sum(0) * np.log(np.nanmean(errors**2, axis=0)))

    params, steps = np.array(result.params), np.diag(result.std)
    slopes = [central_difference(likelihood, params, step, 1e-2) for step in steps]
    assert np.abs(slopes).max() < 1e-2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "extra"),
    [
        (
            {"rank": "full"},
            lambda s: np.arange(8).reshape(4, 2) ** 2 / (s**2 + 12 * s + 420**2) * 100,
        ),
        ({"rigid": 1, "delay": (0, 4e-3)}, lambda s: np.outer([1, 2, -1, 3], [1, 2]) * 300 / s**2),
        ({"shapes": "real", "measured": "velocity"}, lambda s: 0),
    ],
    ids=["full", "rigid and delay", "real"],
)
def test_the_options_fit_exact_responses_exactly(options, extra):
    s, (poles, shapes, participations) = 1j * OMEGA[:, None, None], structure(0, twist=0)
    poles[1] = np.roots([1, 12, 420**2])[0]
    clean = response_of((poles, shapes, participations), OMEGA) + extra(s)
    clean = clean * (s if "measured" in options else 1) * np.exp(-3e-3 * s * ("delay" in options))
    result = jb.fit(jb.FrequencyData(clean, omega=OMEGA, weight="relative"), jb.Modal(3, **options))
    np.testing.assert_allclose(result.model.frequency_response(OMEGA), clean, rtol=1e-6)


@pytest.mark.slow
def test_several_records_with_drift_and_a_delay_between_samples():
    system, rng = jb.ModalModel(*MODES, delay=2.4 * DT), np.random.default_rng(0)
    records = []
    for samples, slope in ((900, 0.3), (700, -0.2)):
        u = rng.standard_normal((samples + 200, 2))
        y = (
            np.asarray(system.simulate(u, DT, hold="foh"))[200:]
            + slope * DT * np.arange(samples)[:, None]
        )
        records.append(jb.Data(u[200:], y + 2e-3 * rng.standard_normal(y.shape), DT, hold="foh"))
    result = jb.fit(records, jb.Modal(3, delay=(0, 4 * DT)), drift=True, initial_state="estimate")
    assert_has_modes(result, MODES)
    assert (
        abs(result.model.delay - 2.4 * DT)
        < 4 * result.std[result.model.param_names.index("delay[0]")]
    )
    assert np.all(abs(result.drift - np.array([[0.3], [-0.2]])) < 4.5 * result.drift_std)
    for state in (None, "estimate"):
        for data, simulated in zip(
            records, result.simulate(records, initial_state=state), strict=True
        ):
            np.testing.assert_allclose(np.std((data.y - simulated)[5:]), 2e-3, rtol=0.1)


@pytest.mark.slow
def test_the_number_of_modes_is_found():
    frf = jb.FrequencyData(response(), omega=OMEGA)
    assert_has_modes(jb.fit(frf, jb.Modal()), MODES)
    selection = jb.select(frf, "modes", max_modes=16)
    assert len(selection.best.modes()) == 3 and list(map(len, selection.stages))[:4] == [1, 2, 3, 4]


@pytest.mark.slow
def test_a_modal_fit_under_jit_vmap_and_grad():
    def damping(lines):
        result = jb.fit(jb.FrequencyData(lines, omega=OMEGA), jb.Modal(3))
        return result.modes().damping.sum() + result.model.direct[0, 0]

    batch = np.stack([response(seed=seed) for seed in range(2)])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(damping)))(batch)
    np.testing.assert_allclose(values, list(map(damping, batch)), rtol=1e-7)
    direction = complex_noise(np.random.default_rng(9), batch[0].shape)
    expected = central_difference(damping, batch[0], direction, 1e-6)
    np.testing.assert_allclose(np.sum(slopes[0] * direction).real, expected, rtol=1e-5)


@pytest.mark.slow
def test_the_flexible_structure_on_held_out_samples(measured):
    (columns,) = (
        v for name, v in io.loadmat(measured / "flexible_structure.mat").items() if name[0] != "_"
    )
    data = jb.Data(*np.split(columns - columns.mean(axis=0), [2], axis=1), 1 / 1024)
    result = jb.fit(data[:6000], jb.Modal(14), initial_state="estimate")
    y, errors = np.asarray(data.y)[6000:], np.asarray(data.y - result.simulate(data))[6000:]
    percents = 100 * (1 - np.linalg.norm(errors, axis=0) / np.linalg.norm(y - y.mean(0), axis=0))
    assert round(percents.mean(), 1) >= 95.2 and round(percents.min(), 1) >= 92.3


@pytest.mark.parametrize(
    ("form", "options", "cause"),
    [
        (jb.Modal(2), {"solver": jb.BlockDescent()}, "Use Joint"),
        (jb.Modal(2), {"fixed": ["damping[0]"]}, "no starting values"),
        (jb.Modal(200), {}, "parameters"),
        ([(2, 0)], {"fixed": {"gain[0]": 1}}, r"gain\[0,3\]"),
        (jb.TransferFunction(1, [1, 1]), {}, "same outputs"),
    ],
)
def test_what_does_not_go_together_is_refused(form, options, cause):
    with pytest.raises(ValueError, match=cause):
        jb.fit(one_shaker()[0][:300], form, **options)


def test_modes_are_not_counted_under_jit():
    with pytest.raises(ValueError, match=r"Modal\(14\)"):
        jax.jit(lambda data: jb.fit(data, jb.Modal()))(one_shaker()[0])


@pytest.mark.slow
def test_a_count_ignores_modes_that_only_mop_up():
    """Each input meets a slightly different structure, as when a shaker is moved."""
    moved = response_of((1.002 * MODES[0], *MODES[1:]), OMEGA) - response_of(MODES, OMEGA)
    frf = jb.FrequencyData(response(share=1e-3, extra=moved * [0, 1]), omega=OMEGA)
    result = jb.fit(frf, jb.Modal())
    np.testing.assert_allclose(result.modes().frequency, abs(MODES[0]), rtol=3e-3)
    assert any("misses something" in notice for notice in result.notices)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_count_joins_the_halves_of_a_split_mode_and_no_others(monkeypatch):
    finish, seen = modal_search._with_split_mode_joined, []
    monkeypatch.setattr(modal_search, "_with_split_mode_joined", lambda *a: seen.append(a))
    jb.fit(jb.FrequencyData(response(), omega=OMEGA), jb.Modal())
    ((search, modes, ratios, stopping),) = seen
    assert modes.placed.sum() == 3 and finish(search, modes, ratios, stopping) is None

    whole, spare = np.argmax(modes.placed), np.argmax(search.is_mode & ~modes.placed)
    a, b, *rest = (np.array(part) for part in search.problem.layout.split(modes.x))
    a[spare], b[spare], a[whole] = a[whole] * [1, 1.01], b[whole], a[whole] * [1, 0.99]
    placed = modes.placed | (np.arange(len(a)) == spare)
    halves = search.relaxed(
        search.problem.layout.join(a, b, *rest), placed, stopping._replace(steps=0)
    )
    # Each half is given the standing of a mode that clearly counts.
    assert finish(search, halves, np.where(placed, 5.0, 0), stopping).placed.sum() == 3


def test_a_count_that_reaches_its_limit_still_drops_spare_modes():
    selection = jb.select(jb.FrequencyData(response(), omega=OMEGA), "modes", max_modes=4)
    assert len(selection.best.modes()) == 3


@pytest.mark.slow
def test_a_delay_is_found_where_the_modes_turn_the_sign_of_a_mass():
    s, peaks = 2j * np.pi * np.geomspace(2, 2000, 1200), 2 * np.pi * np.array([214, 477, 1452])
    modes = [-0.79, -0.74, -0.42] / (s[:, None] ** 2 + 0.03 * peaks * s[:, None] + peaks**2)
    clean = (1 / s**2 + modes.sum(axis=1)) * np.exp(-3.05e-4 * s)
    noise = 0.02 * abs(clean) * complex_noise(np.random.default_rng(0), len(s))
    frf = jb.FrequencyData(clean + noise, omega=s.imag, std=0.02 * abs(clean))
    result = jb.fit(frf, jb.Modal(3, rigid=1, delay=(0, 1e-3)))
    assert result.model.delay == pytest.approx(3.05e-4, rel=0.02)
    np.testing.assert_allclose(result.modes().frequency, peaks, rtol=1e-3)
