"""Run by `test_transforms.py`, in a process of its own, since it needs two devices."""

import re
import sys

import jax
import numpy as np
from jax.sharding import AxisType, PartitionSpec

jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)

import jaxbcd as jb  # noqa: E402

PLANT = jb.Model([jb.TransferFunction([2], [3, 1])])


def everything(u, y):
    def gain(u, y):
        result = jb.fit(jb.Data(u, y, dt=1), PLANT)
        return result.params[1], (result.params, result.std)

    (_, fitted), by_data = jax.value_and_grad(gain, (0, 1), has_aux=True)(u, y)
    # Each record has a model of its own, or `shard_map` would add up the devices' gradients.
    listed = jb.Model([jb.TransferFunction([2 + 0 * y[0]], [3 + 0 * y[0], 1.0])])
    own = PLANT.with_params(listed.params)
    cost, by_model = jax.value_and_grad(jb.cost)(own, jb.Data(u, y, dt=1), offset=True)
    return *fitted, *by_data, cost, by_model.blocks[0].num, PLANT.simulate(u, dt=1)


def check(kind, u, y):
    """Against one record at a time, and against a difference for the gradient of the fit."""
    types = {"axis_types": (AxisType.Auto,)} if kind == "auto" else {}
    mesh, split = jax.make_mesh((2,), ("records",), **types), PartitionSpec("records")
    batched = jax.vmap(everything)
    if kind == "manual":
        batched = jax.shard_map(batched, mesh=mesh, in_specs=split, out_specs=split)
    arguments = jax.device_put((u, y), jax.NamedSharding(mesh, split))
    program = jax.jit(batched).lower(*arguments).compile()
    assert not re.search(r"all-gather|all-to-all|collective-permute", program.as_text())
    outputs = program(*arguments)
    assert all(output.sharding.spec[0] == "records" for output in outputs)
    for row, (params, std, by_u, by_y, cost, by_gain, simulated) in enumerate(
        zip(*map(np.asarray, outputs), strict=True)
    ):
        data = jb.Data(u[row], y[row], dt=1)
        alone = jb.fit(data, PLANT)
        np.testing.assert_allclose([params, std], [alone.params, alone.std], rtol=1e-8)
        np.testing.assert_allclose(simulated, PLANT.simulate(u[row], dt=1), atol=1e-12)
        np.testing.assert_allclose(cost, jb.cost(PLANT, data, offset=True), rtol=1e-10)
        np.testing.assert_allclose(by_gain, jb.analytic_gradient(PLANT, data, offset=True)[1])
        # The gain is proportional to the scale of y, and inversely to that of u.
        np.testing.assert_allclose([-by_u @ u[row], by_y @ y[row]], params[1], rtol=1e-7)


if __name__ == "__main__":
    # Long enough for the sums of a fit to be factored.
    u, noise = np.random.default_rng(0).standard_normal((2, 4, 2100))
    check(sys.argv[1], u, np.array([PLANT.simulate(row, dt=1) for row in u]) + 0.1 * noise)
