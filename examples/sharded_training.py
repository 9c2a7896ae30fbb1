"""Train a small network through a batch of fits that is sharded over the devices.

Sixteen machines have the same unknown valve in front of different lags. A network stands for the
valve, and each machine's lag is fitted anew at every step. The loss is the mean of the fits' costs.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import PartitionSpec

import jaxbcd as jb

MACHINES, SAMPLES, HIDDEN, NOISE_STD = 16, 400, 8, 0.02


def valve(u):
    return np.tanh(2 * u) + 0.3 * u**2


def network(weights, u):
    hidden = jnp.tanh(u[..., None] * weights["in"] + weights["bias"])
    return u + jnp.sum(hidden * weights["out"], axis=-1)


def measure(rng):
    """The inputs, outputs and time constants of the machines."""
    lags, u = rng.uniform(2, 10, MACHINES), rng.uniform(-1, 1, (MACHINES, SAMPLES))
    plants = (jb.Model([jb.TransferFunction([1.0], [lag, 1.0])]) for lag in lags)
    y = np.array([plant.simulate(valve(row), dt=1) for plant, row in zip(plants, u, strict=True)])
    return u, y + NOISE_STD * rng.standard_normal(y.shape), lags


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=300)
    arguments = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)

    rng = np.random.default_rng(0)
    u, y, lags = measure(rng)
    start = jb.TransferFunction([1.0], [5.0, 1.0])
    mesh = jax.make_mesh((np.gcd(jax.device_count(), MACHINES),), ("machines",))
    split, optimizer = PartitionSpec("machines"), optax.adam(0.03)
    u, y = jax.device_put((u, y), jax.NamedSharding(mesh, split))

    def on_device(weights, u, y):
        results = jax.vmap(lambda v, y: jb.fit(jb.Data(v, y, dt=1), start))(network(weights, u), y)
        return results.cost, results.params[:, 0]

    def loss(weights, u, y):
        specs = {"in_specs": (PartitionSpec(), split, split), "out_specs": split}
        costs, fitted = jax.shard_map(on_device, mesh=mesh, **specs)(weights, u, y)
        return costs.mean(), fitted

    @jax.jit
    def step(weights, state, u, y):
        (value, fitted), slopes = jax.value_and_grad(loss, has_aux=True)(weights, u, y)
        updates, state = optimizer.update(slopes, state)
        return optax.apply_updates(weights, updates), state, value, fitted

    drawn = rng.standard_normal((2, HIDDEN))
    weights = {"in": 2 * drawn[0], "bias": drawn[1], "out": np.zeros(HIDDEN)}
    with jax.set_mesh(mesh):
        weights = jax.device_put(weights, PartitionSpec())
        state = optimizer.init(weights)
        for index in range(arguments.steps):
            # Queued steps can leave CPU devices with no free thread to meet on.
            weights, state, value, fitted = jax.block_until_ready(step(weights, state, u, y))
            if index % 50 == 0:
                print(f"step {index:3}: residual {float(value) ** 0.5:.4f}")
    error = np.abs(np.asarray(fitted) / lags - 1).max()
    print(f"On {mesh.size} device(s): residual {float(value) ** 0.5:.4f}, noise {NOISE_STD}")
    print(f"The time constants are within {error:.1%}")
    assert float(value) ** 0.5 < 1.1 * NOISE_STD and error < 0.06, "the valve was not learnt"


if __name__ == "__main__":
    # Two devices even on a CPU. This must come before JAX is first used.
    jax.config.update("jax_num_cpu_devices", 2)
    main()
