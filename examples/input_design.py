"""Input design: shape an input of unit power so that the parameters are known best.

Adam moves every sample of the input down the gradient of the Cramér-Rao bound. A Monte Carlo
study then fits noisy records, with the designed input and with the white noise it began as.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxbcd as jb

DT, SAMPLES, NOISE_STD, STEPS, RUNS = 0.05, 1000, 0.2, 100, 200
OPTIMIZER = optax.adam(0.1)


def of_unit_power(u):
    return u / jnp.sqrt(jnp.mean(u**2))


@jax.jit
def step(u, state, system):
    """One step on the sum of the log variances, which weighs all parameters alike."""

    def loss(u):
        bound = jb.theory.cramer_rao(system, DT, NOISE_STD, u=of_unit_power(u))
        return jnp.log(jnp.diag(bound)).sum()

    updates, state = OPTIMIZER.update(jax.grad(loss)(u), state)
    return of_unit_power(u + updates), state


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path(), help="folder for the picture")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)

    system = jb.Model.additive(
        jb.TransferFunction([2], [0.25, 0.25, 1]), jb.TransferFunction([1], [0.025, 0.03, 1])
    )
    input_key, noise_key = jax.random.split(jax.random.key(arguments.seed))
    white = of_unit_power(jax.random.normal(input_key, (SAMPLES,)))
    designed, state = white, OPTIMIZER.init(white)
    for _ in range(STEPS):
        designed, state = step(designed, state, system)

    inputs = {"white": white, "designed": designed}
    studies = {
        name: jb.monte_carlo(
            noise_key, system, system, runs=RUNS, samples=SAMPLES, dt=DT, noise_std=NOISE_STD, u=u
        )
        for name, u in inputs.items()
    }
    gains = (studies["white"].spread / studies["designed"].spread) ** 2
    print(f"In {RUNS} runs, the designed input lowers the variance of")
    for name, gain in zip(system.param_names, gains, strict=True):
        print(f"  {name} by a factor of {gain:.1f}")
    draw(system, inputs, studies, arguments.output)

    assert (gains > 4).all(), "the design is not much better than white noise"
    for study in studies.values():
        assert study.converged.all(), "a fit did not converge"
        # The spread of 200 runs is itself uncertain by 5 %.
        assert np.allclose(study.spread, study.cramer_rao, rtol=0.2), "the bound is not met"


def draw(system, inputs, studies, folder):
    figure, (left, right) = plt.subplots(1, 2, figsize=(8.5, 3.6), layout="constrained")
    omega, places = 2 * np.pi * np.fft.rfftfreq(SAMPLES, DT)[1:], np.arange(len(system.params))
    gain = np.abs(system.frequency_response(omega))
    left.loglog(omega, gain, "k--", linewidth=1, label="gain of the system", zorder=3)
    for shift, (name, u) in zip([-0.2, 0.2], inputs.items(), strict=True):
        left.loglog(omega, np.abs(np.fft.rfft(u)[1:]) / SAMPLES**0.5, linewidth=0.8, label=name)
        study = studies[name]
        right.bar(places + shift, 100 * study.spread / study.truth, 0.4)
        (bounds,) = right.plot(places + shift, 100 * study.cramer_rao / study.truth, "k_", ms=14)
    left.set(xlabel="frequency (rad/s)", ylabel="amplitude", title="Spectrum of the input")
    left.set_ylim(0.02, 30)
    right.set(ylabel="standard deviation (%)", title=f"Spread of {RUNS} fits")
    right.set_xticks(places, system.param_names)
    bounds.set_label("Cramér-Rao bound")
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "input_design.png", dpi=90)
    plt.close(figure)


if __name__ == "__main__":
    main()
