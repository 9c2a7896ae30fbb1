"""Fits inside users' programs: on meshes, in loops, exported, and compiled for accelerators."""

import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export, lax
from jax.extend.core import ClosedJaxpr, Jaxpr
from numpy.testing import assert_allclose

import jaxbcd as jb

PLANT = jb.Model([jb.TransferFunction([2], [3, 1])])
U, NOISE = np.random.default_rng(0).standard_normal((2, 3, 150))


@pytest.fixture(scope="module")
def ys():
    return np.array([PLANT.simulate(u, dt=1) for u in U]) + 0.1 * NOISE


def fit(u, y, start=PLANT, **options):
    return jb.fit(jb.Data(u, y, dt=1), start, **options)


def assert_fits(params, ys):
    assert_allclose(params, [fit(u, y).params for u, y in zip(U, ys, strict=True)], rtol=1e-8)


def equations(node):
    if isinstance(node, list | tuple):
        for part in node:
            yield from equations(part)
    elif isinstance(node, Jaxpr | ClosedJaxpr):
        for equation in getattr(node, "jaxpr", node).eqns:
            yield equation
            yield from equations(list(equation.params.values()))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["explicit", "auto", "manual"])
def test_a_sharded_batch_stays_where_it_is_and_gives_the_same(kind):
    script = Path(__file__).with_name("sharded.py")
    done = subprocess.run([sys.executable, script, kind], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]


def test_results_and_models_are_carried_by_a_scan(ys):
    def refit(last, record):
        result = fit(*record, last.model)
        return result, result

    last, results = lax.scan(refit, fit(U[0], ys[0]), (U, ys))
    assert_fits(results.params, ys)
    assert str(last) == str(jax.tree.map(lambda leaf: leaf[-1], results))


def test_shapes_and_mapped_leaves_make_results_that_print(ys):
    shapes, result = jax.eval_shape(fit, U[0], ys[0]), fit(U[0], ys[0])
    assert jax.tree.map(jnp.shape, result, is_leaf=None).std == shapes.std.shape == (2,)
    assert jax.tree.map(lambda a, b: a.dtype == b.dtype, result, shapes).cost is True
    for tree in (shapes, jax.tree.map(lambda _: None, result), jax.tree.map(str, result)):
        assert repr(tree).startswith("Result(")
    on_host = jax.tree.map(np.asarray, result)
    assert str(on_host) == str(result) and on_host.modes().frequency == result.modes().frequency


@pytest.mark.slow
def test_checkpoint_scan_and_export_go_with_derivatives(ys):
    def total_gain(ys):
        def add(total, record):
            return total + jax.checkpoint(fit)(*record).params[1], None

        return lax.scan(add, 0.0, (U, ys))[0]

    stored = export.export(jax.jit(jax.value_and_grad(total_gain)))(ys).serialize()
    total, slopes = export.deserialize(stored).call(ys)
    assert_allclose(total, sum(fit(u, y).params[1] for u, y in zip(U, ys, strict=True)))
    assert_allclose(np.sum(slopes * ys), total, rtol=1e-7)


def test_data_models_and_results_cross_the_border_of_an_export(ys):
    def run(data, start):
        result = jb.fit(data, start)
        return result, result.modes()

    data = jb.Data(U[0], ys[0], dt=1)
    stored = export.export(jax.jit(run))(data, PLANT).serialize()
    result, modes = export.deserialize(stored).call(data, PLANT)
    assert str(result) == str(jb.fit(data, PLANT)) and modes.frequency == 1 / result.params[0]


@pytest.mark.slow
def test_the_route_follows_the_target_and_both_give_the_same(ys, monkeypatch):
    def batch(ys):
        return jax.vmap(jax.value_and_grad(lambda y, u: fit(u, y).params[1]))(ys, U)

    traced = jax.jit(batch).trace(ys)
    # Side by side, even the solver's small matrices have the batch's axis.
    texts = {name: traced.lower(lowering_platforms=(name,)).as_text() for name in ("cpu", "cuda")}
    batched = {name: len(re.findall(r"<3x2x2xf64>", text)) for name, text in texts.items()}
    assert batched["cuda"] > 2 * batched["cpu"]
    on_cpu = traced.lower().compile()(ys)

    jax.clear_caches()
    monkeypatch.setattr(lax, "platform_dependent", lambda *args, default, cpu: default(*args))
    for ours, expected in zip(jax.jit(batch)(ys), on_cpu, strict=True):
        assert_allclose(ours, expected, rtol=1e-7, atol=1e-12)
    jax.clear_caches()


@pytest.mark.parametrize(
    "function",
    [
        lambda u, y: fit(u, y, [jb.Order(3, delay=(0, 4))], robust=True, drift=True),
        jax.grad(lambda u, y: fit(u, y, solver=jb.BlockDescent(), initial_state="estimate").std[0]),
    ],
    ids=["search", "gradient"],
)
def test_no_product_is_left_for_an_accelerator_to_round(function):
    program = jax.make_jaxpr(function)(*np.float32([U[0], U[1]]))
    products = [e for e in equations(program) if e.primitive.name == "dot_general"]
    assert len(products) > 50
    assert {e.params["precision"] for e in products} == {(lax.Precision.HIGHEST,) * 2}
