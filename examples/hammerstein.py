"""A Hammerstein system: a static non-linearity, then linear dynamics.

Optax learns the non-linearity, and `fit` is the inner layer that finds the dynamics for each
guess of it. The loss is the error on a second record, so its gradient passes through the fit.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxbcd as jb

DT, SAMPLES, NOISE_STD, STEPS = 0.05, 2000, 0.05, 200
KNOTS = np.linspace(-2, 2, 21)
OPTIMIZER = optax.adam(optax.cosine_decay_schedule(0.05, STEPS))


def valve(u):
    """The true non-linearity: a dead zone, and saturation."""
    return np.tanh(2 * (u - np.clip(u, -0.4, 0.4)))


def loss(heights, records):
    """The non-linearity is the broken line through `heights` at `KNOTS`."""
    training, validation = (jb.Data(jnp.interp(u, KNOTS, heights), y, DT) for u, y in records)
    # A gain could sit in either part. Fixing it here leaves it to the non-linearity.
    result = jb.fit(training, jb.TransferFunction([1], [0.05, 0.1, 1]), fixed=["gain[0]"])
    return jb.cost(result.model, validation), result


@jax.jit
def step(heights, state, records):
    (value, result), gradient = jax.value_and_grad(loss, has_aux=True)(heights, records)
    updates, state = OPTIMIZER.update(gradient, state)
    return optax.apply_updates(heights, updates), state, value, result


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path(), help="folder for the picture")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)

    random = np.random.default_rng(arguments.seed)
    dynamics = jb.Model([jb.TransferFunction([1], [0.04, 0.06, 1])])
    records = []
    for _ in range(2):
        u = random.uniform(-2, 2, SAMPLES // 4).repeat(4)
        noise = NOISE_STD * random.normal(size=SAMPLES)
        records.append((u, dynamics.simulate(valve(u), DT) + noise))

    heights = jnp.asarray(KNOTS / 2)
    state, losses = OPTIMIZER.init(heights), []
    for _ in range(STEPS):
        heights, state, value, result = step(heights, state, records)
        losses.append(float(value))

    miss = np.abs(heights - valve(KNOTS)).max()
    print(f"Cost: {losses[0]:.4f} for a linear model, {losses[-1]:.4f} at the end.")
    print(f"The noise variance is {NOISE_STD**2:.4f}. The curve is within {miss:.3f} at each knot.")
    print(f"Dynamics: {np.asarray(result.params)}, against the true {np.asarray(dynamics.params)}.")
    draw(heights, losses, arguments.output)

    assert result.converged, "the inner fit did not converge"
    assert losses[-1] < 1.2 * NOISE_STD**2, "more than noise is left"
    assert miss < 0.06, "the non-linearity was not found"
    assert np.allclose(result.params, dynamics.params, rtol=0.02), "the dynamics were not found"


def draw(heights, losses, folder):
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
    u = np.linspace(-2, 2, 400)
    left.plot(KNOTS, KNOTS / 2, ":", color="grey", label="start")
    left.plot(u, valve(u), color="k", linewidth=1, label="true")
    left.plot(KNOTS, heights, "o", markersize=4, label="learnt")
    left.set(xlabel="input", ylabel="input to the dynamics", title="Non-linearity")
    right.semilogy(losses, label="second record")
    right.axhline(NOISE_STD**2, color="k", linestyle="--", linewidth=1, label="noise variance")
    right.set(xlabel="Adam step", ylabel="mean square error", title="Loss")
    left.legend(frameon=False)
    right.legend(frameon=False)
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "hammerstein.png", dpi=90)
    plt.close(figure)


if __name__ == "__main__":
    main()
