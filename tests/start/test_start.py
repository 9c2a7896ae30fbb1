"""From orders alone, the fit must be at least as good as the system that made the data."""

import jax
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from scipy import io, signal

import jaxbcd as jb
from jaxbcd import Model, Order
from jaxbcd import TransferFunction as TF

N = 4000


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def with_modes(rng, omegas):
    zetas, gains = log_uniform(rng, 0.005, 0.03, len(omegas)), rng.choice([-1, 1], len(omegas))
    return Model.additive(*map(oracle.mode, omegas, zetas, gains * log_uniform(rng, 0.5, 2, 4)))


def modes(rng):
    omegas = np.array([0.05, 0.15, 0.5, 1.2]) * log_uniform(rng, 0.7, 1.4, 4)
    return with_modes(rng, omegas), rng.standard_normal(N)


def close_modes(rng):
    omegas = np.outer([0.2, 0.8] * log_uniform(rng, 0.7, 1.4, 2), [1, rng.uniform(1.02, 1.05)])
    return with_modes(rng, omegas.ravel()), rng.standard_normal(N)


def high_order(rng):
    system, u = modes(rng)
    return system.combined(), u


def unlike_blocks(rng):
    """A lag, a mode, and a mode with a zero share one input, and a lag has a correlated one."""
    first, second = (oracle.mode(w, 0.05) for w in rng.permutation([0.1, 0.6]) * rng.uniform(1, 2))
    with_zero = TF(first.num[0] * np.array([first.den[0] ** 0.5, 0.3]), first.den)
    lags = (TF([np.sqrt(tau)], [tau, 1]) for tau in log_uniform(rng, 3, 60, 2))
    white = rng.standard_normal((N, 2)) + rng.standard_normal((N, 1))
    u = signal.lfilter([1], [1, -0.5], white, axis=0)
    return Model([second, with_zero, *lags], [0, 0, 0, 1]), u


def stiff(rng):
    taus = np.array([1.5, 20, 300]) * log_uniform(rng, 0.7, 1.4, 3)
    u = sum(oracle.steps(rng, N, clock) for clock in (2, 30, 400))
    return Model.additive(*(TF([1], [tau, 1]) for tau in taus)), u


def late_resonance(rng):
    block = oracle.mode(log_uniform(rng, 0.1, 1.5), log_uniform(rng, 0.02, 0.5))
    delayed = TF(block.num, block.den, rng.uniform(1, 800), delay_range=(0, 1000))
    return Model([delayed]), rng.standard_normal(N)


def late_and_non_minimum_phase(rng):
    den = np.convolve([log_uniform(rng, 3, 40), 1], oracle.mode(rng.uniform(0.1, 0.5), 0.2).den)
    block = TF([-rng.uniform(2, 20), 1], den, rng.uniform(1, 25), delay_range=(0, 30))
    return Model([block]), oracle.steps(rng, N, 5)


def draw(family, seed):
    rng = np.random.default_rng(seed)
    system, u = family(rng)
    clean = np.asarray(system.simulate(u, dt=1))
    return system, jb.Data(u, clean + 0.1 * clean.std() * rng.standard_normal(N), dt=1)


@pytest.mark.parametrize(
    "family",
    [
        modes,
        close_modes,
        high_order,
        unlike_blocks,
        stiff,
        late_resonance,
        late_and_non_minimum_phase,
    ],
)
def test_the_global_minimum_is_found(family):
    for seed in range(4):
        system, data = draw(family, seed)
        result = jb.fit(data, [block.order for block in system.blocks], inputs=system.inputs)
        assert result.converged
        assert result.cost <= np.mean((data.y - system.simulate(data.u, dt=1)) ** 2)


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


@pytest.mark.parametrize("family", [modes, close_modes])
def test_select_counts_the_modes(family):
    for seed in range(2):
        selection = jb.select(draw(family, seed)[1], zeros=0, max_modes=6)
        assert selection.best.converged and selection.rows[0].orders == (Order(2, 0),) * 4
        assert_allclose(selection.rows[0].bic, selection.best.bic)
        assert str(selection).splitlines()[1].startswith("4 × (2, 0)")


def test_select_does_not_take_a_slow_disturbance_for_modes():
    for seed in range(3):
        _, data = draw(modes, seed)
        drift = signal.lfilter([1], [1, -0.98], np.random.default_rng(seed + 50).standard_normal(N))
        disturbed = jb.Data(data.u, data.y + 0.3 * data.y.std() * drift / drift.std(), dt=1)
        assert len(jb.select(disturbed, zeros=0, max_modes=6).best.model.blocks) == 4


def test_select_ranks_candidates_by_bic_or_on_fresh_data():
    system, data = draw(modes, 2)
    candidates = [[(1, 0)] * 3, [(2, 0)] * 4]
    fresh = np.random.default_rng(9).standard_normal(N)
    validation = jb.Data(fresh, system.simulate(fresh, dt=1), dt=1)[N // 2 :]
    for selection in (
        jb.select(data, candidates),
        jb.select(data, candidates, validation=validation),
    ):
        assert [len(row.orders) for row in selection.rows] == [4, 3]
    assert selection.rows[0].validation_percent > 99 > selection.rows[0].fit_percent
    with pytest.raises(ValueError, match="candidates is empty"):
        jb.select(data, [])


def test_the_robot_arm_example_reaches_its_known_fit(measured, capsys):
    from examples import robot_arm

    result = robot_arm.main([str(measured / "robot_arm.dat")])
    assert result.converged and result.fit_percent >= 90.7
    assert_allclose(result.modes().hertz, [0.0582, 0.1267], atol=1e-4)
    assert "Status: converged" in capsys.readouterr().out


@pytest.mark.filterwarnings("ignore::jaxbcd.FitWarning")
def test_the_flexible_structure_reaches_its_known_fit(measured):
    table = io.loadmat(measured / "flexible_structure.mat")["flexible_structure_dat"]
    table = table - table.mean(0)
    data, orders = jb.Data(table[:, :2], table[:, 2], dt=1 / 1024), [(2, 2)] + [(2, 1)] * 13
    assert jb.fit(data, orders * 2, inputs=[0] * 14 + [1] * 14).fit_percent >= 86.1
