"""Derivatives through `fit`, against central differences of whole fits on noisy data.

A test nudges several inputs, each along a direction of its own, so one compilation covers them all.
"""

import warnings
from itertools import permutations

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.signal import cont2discrete, lfilter

import jaxbcd as jb
from jaxbcd import TransferFunction

SAMPLES, DT = 400, 0.05
U, OTHER_U, WHITE, ALONG_U, ALONG_Y = np.random.default_rng(0).normal(size=(5, SAMPLES))
NOISE, COLOURED = 0.2 * WHITE, lfilter([0.1], [1, -0.8], WHITE)
TRUTH = TransferFunction([2], [0.25, 0.25, 1]), TransferFunction([1], [0.025, 0.03, 1])
START = TransferFunction([1.7], [0.22, 0.27, 1]), TransferFunction([0.8], [0.024, 0.04, 1])
CLEAN = sum(
    lfilter(num[0], den, U) for num, den, _ in (cont2discrete((g.num, g.den), DT) for g in TRUTH)
)
Y = CLEAN + NOISE
LAG = TransferFunction([1.5], [0.3, 1])
LAG_Y = lfilter([0, 0.4], [1, -0.8], U) + NOISE


def nudged(s, u, y, **options):
    return jb.Data((u.T + s[0] * ALONG_U).T, y + s[1] * ALONG_Y, DT * (1 + s[2]), **options)


def with_slopes(function, jacobian=jax.jacrev):
    """`function(s, ...)` gives quantities and a result; this gives their slopes in `s` too."""

    def twice(*arguments):
        quantities, result = function(*arguments)
        return quantities, (quantities, result)

    return jax.jit(jacobian(twice, has_aux=True))


def assert_match_differences(evaluate, inputs, *arguments, step=2e-4):
    """Each slope of each quantity, to 1e-6 of the largest entry. Returns the central result."""
    slopes, (_, result) = evaluate(np.zeros(inputs), *arguments)
    for index, direction in enumerate(step * np.eye(inputs)):
        around = [evaluate(k * direction, *arguments)[1][0] for k in (-2, -1, 1, 2)]
        for number, (slope, *values) in enumerate(zip(slopes, *around, strict=True)):
            expected = np.tensordot([1, -8, 8, -1], np.array(values), 1) / (12 * step)
            error = np.abs(np.asarray(slope)[..., index] - expected).max()
            assert error < 1e-6 * np.abs(expected).max(), f"quantity {number}, input {index}"
    return result


def test_every_quantity_follows_the_data_a_fixed_value_and_an_active_bound():
    def quantities(s, noise):
        data = nudged(s, U, CLEAN + noise)
        result = jb.fit(
            data,
            jb.Model.additive(*START),
            solver=jb.BlockDescent("srivc", tol=1e-13),
            fixed={"gain[0]": 2 + s[3]},
            bounds={"frequency[1]": (None, 6.25 + s[4])},
        )
        modes = result.modes()
        estimates = result.params, result.cost, result.fit_percent, result.simulate(data)[::150]
        errors = result.std, result.covariance[0], modes.damping_std
        return (*estimates, *errors, modes.frequency, modes.damping), result

    evaluate = with_slopes(quantities)
    white, coloured = (assert_match_differences(evaluate, 5, noise) for noise in (NOISE, COLOURED))
    assert white.converged and coloured.converged
    assert white.params[4] == pytest.approx(6.25**-2, rel=1e-12)
    # Noise in the band of the system must show in the errors, or the coloured route was not taken.
    assert coloured.std[0] / coloured.cost**0.5 > 1.5 * white.std[0] / white.cost**0.5


@pytest.mark.slow
def test_miso_by_srivc_from_orders():
    u = np.c_[U, OTHER_U]
    y = jb.Model.miso(*TRUTH).simulate(u, DT) + NOISE

    def params(s):
        result = jb.fit(nudged(s, u, y), [(2, 0), (2, 0)], solver=jb.BlockDescent(tol=1e-13))
        return [result.params], result

    assert assert_match_differences(with_slopes(params), 3).converged


@pytest.mark.slow
def test_gauss_newton_beside_a_block_that_is_not_visited_and_its_known_delay():
    def params(s):
        frozen = TransferFunction([1.9 + s[3]], [0.24, 0.26 + s[3], 1], 0.02 + s[4] / 10)
        solver = jb.BlockDescent("gn", blocks=[1], tol=1e-13)
        result = jb.fit(nudged(s, U, Y), jb.Model.additive(frozen, START[1]), solver=solver)
        return [result.params[3:]], result

    assert assert_match_differences(with_slopes(params, jax.jacfwd), 5).converged


@pytest.mark.slow
def test_optax_on_a_periodic_record_with_a_delay_to_estimate():
    s = 2j * np.pi * np.fft.rfftfreq(SAMPLES, DT)
    y = np.fft.irfft(np.fft.rfft(U) * 2 * np.exp(-0.12 * s) / (0.25 * s + 1)) + NOISE
    start = TransferFunction([1.8], [0.3, 1], 0.11, delay_range=(0, 0.3))

    def params(s):
        solver = jb.Optax(optax.adam(0.02), tol=1e-13)
        result = jb.fit(nudged(s, U, y, hold="periodic"), start, solver=solver)
        return [result.params], result

    assert assert_match_differences(with_slopes(params), 3).converged


@pytest.mark.slow
def test_records_from_the_lab():
    """An integrator, a linear hold, gaps, offsets and initial states."""
    system = jb.Model([TransferFunction([2], [0.25, 1, 0])])
    running = system.simulate(np.r_[OTHER_U, U], DT, hold="foh") + 1
    start = TransferFunction([1.8], [0.26, 1, 0])

    def quantities(s):
        records = [
            nudged(s, U, running[SAMPLES:] + NOISE, mask=np.arange(SAMPLES) % 7 > 0, hold="foh"),
            jb.Data(OTHER_U[:300], running[:300] + COLOURED[:300], DT * (1 + s[3]), hold="foh"),
        ]
        result = jb.fit(records, start, offset=True, initial_state="estimate")
        return [result.params, result.offset], result

    assert assert_match_differences(with_slopes(quantities), 4).converged


@pytest.mark.slow
def test_uneven_time_stamps_from_a_steady_state():
    t = DT * (np.arange(SAMPLES) + 0.3 * np.tanh(OTHER_U))

    def params(s):
        data = jb.Data(U + s[0] * ALONG_U, LAG_Y, t=t + s[1] * DT * ALONG_Y)
        result = jb.fit(data, LAG, initial_state="steady")
        return [result.params], result

    assert assert_match_differences(with_slopes(params), 2).converged


@pytest.mark.slow
def test_second_derivatives():
    def gradient(s):
        def of(s):
            result = jb.fit(nudged(s, U, LAG_Y), LAG)
            return result.params[0] + result.cost, result

        slope, result = jax.grad(of, has_aux=True)(s)
        return [slope], result

    hessian = with_slopes(gradient, jax.jacfwd)
    assert assert_match_differences(hessian, 3).converged
    # Without convergence they must not come out as zeros.
    assert np.isnan(hessian(np.array([0, 0, -2.0]))[0][0]).all()


@pytest.mark.slow
def test_one_unrolled_sweep_follows_the_data_and_the_start():
    start = jb.Model.additive(*START)

    def params(s):
        moved = start.with_params(start.params * (1 + s[3]))
        solver = jb.BlockDescent(sweeps=1, inner=2, tol=0)
        result = jb.fit(nudged(s, U, Y), moved, solver=solver, derivative="unrolled")
        return [result.params], result

    assert assert_match_differences(with_slopes(params), 4).status == jb.Status.MAX_ITERATIONS


def time_constant(y, u=U, start=LAG, **options):
    return jb.fit(jb.Data(u, y, DT), start, **options).params[0]


@pytest.fixture(scope="module")
def batch_and_gradients():
    ys = np.stack([LAG_Y, LAG_Y + COLOURED])
    slopes = [
        (time_constant(y + 1e-4 * ALONG_Y) - time_constant(y - 1e-4 * ALONG_Y)) / 2e-4 for y in ys
    ]
    return ys, slopes


@pytest.mark.parametrize(
    "order",
    [
        pytest.param(order, marks=[pytest.mark.slow] * (order != ("jit", "vmap", "grad")))
        for order in permutations(["jit", "vmap", "grad"])
    ],
    ids="-".join,
)
def test_transforms_in_each_order(order, batch_and_gradients):
    def grad(function):
        return jax.grad(lambda y: function(y).sum())

    function, (ys, slopes) = time_constant, batch_and_gradients
    for name in order:
        function = {"jit": jax.jit, "vmap": jax.vmap, "grad": grad}[name](function)
    np.testing.assert_allclose(function(ys) @ ALONG_Y, slopes, rtol=1e-6)


@pytest.mark.slow
def test_failed_fits_give_nan_and_can_be_left_out_of_a_batch():
    spoilt = np.where(np.arange(SAMPLES) == 5, np.nan, LAG_Y)
    ys, levels = np.stack([LAG_Y, LAG_Y, spoilt, 0 * LAG_Y]), np.array([1.0, 0.0, 1.0, 1.0])

    def loss(u, ys, start, counted):
        def of(y, level):
            result = jb.fit(jb.Data(level * u, y, DT), start)
            terms = result.params[0], result.cost, result.fit_percent, result.std[0]
            return sum(terms) + result.modes().frequency_std[0], result.converged

        values, converged = jax.vmap(of)(ys, levels)
        return jnp.where(counted, values, 0).sum(), converged

    evaluate = jax.jit(jax.value_and_grad(loss, (0, 1, 2), has_aux=True))
    only_first = np.arange(4) == 0
    (_, converged), (by_u, by_ys, by_start) = evaluate(U, ys, LAG, only_first)
    np.testing.assert_array_equal(converged, only_first)
    above, below = (evaluate(U + h * ALONG_U, ys, LAG, only_first)[0][0] for h in (1e-5, -1e-5))
    np.testing.assert_allclose(by_u @ ALONG_U, (above - below) / 2e-5, rtol=1e-6)
    assert not by_ys[1:].any() and not by_start.den.any()

    _, (by_u, by_all_ys, by_start) = evaluate(U, ys, LAG, np.ones(4, bool))
    np.testing.assert_array_equal(by_all_ys[0], by_ys[0])
    assert np.isnan(by_all_ys[1:]).all() and np.isnan(by_u).all() and np.isnan(by_start.den).all()


def test_second_derivatives_through_a_scan_are_right_or_refused():
    """Older JAX loses the implicit rule there, and would give a wrong number."""

    def along(k):
        return time_constant(LAG_Y + k * ALONG_Y)

    hessian = jax.jit(jax.hessian(lambda ks: jax.lax.map(along, ks).sum()))
    try:
        curvature = hessian(np.zeros(2))
    except ValueError as refusal:
        assert "second derivatives" in str(refusal)
    else:
        values = [along(0.05 * k) for k in range(-2, 3)]
        expected = np.dot([-1, 16, -30, 16, -1], values) / (12 * 0.05**2)
        np.testing.assert_allclose(curvature, expected * np.eye(2), rtol=1e-4)


def test_memory_does_not_grow_with_the_steps():
    def residual_bytes(steps):
        solver = jb.Joint(steps, tol=0)
        _, backward = jax.eval_shape(
            lambda y: jax.vjp(lambda y: time_constant(y, solver=solver), y), LAG_Y
        )
        return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(backward))

    # The history of the cost has one number a step; one stored signal a step would have 400.
    assert residual_bytes(1010) - residual_bytes(10) <= 1000 * 8 * 4


@pytest.mark.slow
@pytest.mark.parametrize("start", [LAG, (3, 1)], ids=["model", "orders"])
def test_fit_and_gradient_lower_for_cuda(start):
    function = jax.jit(jax.value_and_grad(lambda y: time_constant(y, start=start)))
    module = jax.export.export(function, platforms=["cuda"])(LAG_Y).mlir_module()
    assert "lapack" not in module and "callback" not in module


@pytest.mark.slow
def test_float32_runs_without_warnings_and_agrees():
    def damping(u, y):
        start = TransferFunction([1.7], [0.22, 0.27, 1])
        return jb.fit(jb.Data(u, y, DT), start).modes().damping[0]

    with jax.enable_x64(False), warnings.catch_warnings(action="error"):
        gradient = jax.jit(jax.grad(damping, (0, 1)))(np.float32(U), np.float32(Y))
    assert gradient[0].dtype == gradient[1].dtype == np.float32
    for narrow, wide in zip(gradient, jax.jit(jax.grad(damping, (0, 1)))(U, Y), strict=True):
        assert np.linalg.norm(narrow - wide) < 1e-2 * np.linalg.norm(wide)
