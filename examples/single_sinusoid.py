"""Two first-order blocks under one sinusoid: a problem that is not identifiable.

The sinusoid excites each block enough, but not their sum. One visit matches the response at its
frequency, and then nothing moves: each start ends at another model that fits equally well.
"""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxbcd as jb

DT, SAMPLES, NOISE_STD = 0.05, 2000, 0.05
OMEGA = 2 * np.pi * 24 / (SAMPLES * DT)
# a_1 and b_0 of each block in turn.
TRUTH = [2.0, 2.0, 0.2, 1.0]
STARTS = [[1.0, 1.0, 0.05, 0.5], [1.0, 1.0, 0.1, 0.9], [3.0, 1.0, 0.3, 1.2], [1.0, 1.0, 0.4, 0.3]]


def model(params):
    a, b, c, d = params
    return jb.Model.additive(jb.TransferFunction([b], [a, 1]), jb.TransferFunction([d], [c, 1]))


def fit_from_each_start(source):
    """A batch of results, for whole periods of a continuous input in steady state."""
    system = model(TRUTH)
    print(jb.theory.check_experiment(system, source, DT, hold="periodic"))
    input_key, noise_key = jax.random.split(jax.random.key(0))
    u = source(input_key, SAMPLES, DT)
    y = system.simulate(u, DT, hold="periodic") + jb.signals.white(NOISE_STD)(noise_key, SAMPLES)
    data = jb.Data(u, y, DT, hold="periodic")
    solver = jb.BlockDescent(sweeps=300)
    return jax.vmap(lambda start: jb.fit(data, model(start), solver=solver))(np.array(STARTS))


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path(), help="folder for the picture")
    arguments = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)

    inputs = {"One sinusoid": [OMEGA], "Four sinusoids": OMEGA * np.array([1 / 6, 1 / 2, 1, 4])}
    results = {}
    for title, omega in inputs.items():
        print(f"{title}:")
        results[title] = found = fit_from_each_start(jb.signals.multisine(omega))
        for params, cost, status in zip(found.params, found.cost, found.status, strict=True):
            print(f"  {np.asarray(params).round(3)}, cost {cost:.8f}: {jb.Status(int(status))}")
    draw(inputs, results, arguments.output)

    one, four = results.values()
    assert np.allclose(one.cost, one.cost[0], rtol=1e-9), "the models should fit equally well"
    assert np.ptp(one.params, axis=0).min() > 0.2, "the models should differ"
    assert np.all(one.status == jb.Status.NOT_EXCITED), "the fits should say what is wrong"
    assert four.converged.all(), "four sinusoids should determine the model"
    assert np.all(np.abs(four.params - np.array(TRUTH)) < 4 * four.std), "the truth was missed"


def draw(inputs, results, folder):
    figure, axes = plt.subplots(1, 2, figsize=(8, 3.4), sharey=True, layout="constrained")
    omega = np.geomspace(0.05, 30, 300)

    def gain(params, at):
        return np.abs(model(params).frequency_response(np.asarray(at)))

    for ax, (title, lines) in zip(axes, inputs.items(), strict=True):
        for number, params in enumerate(results[title].params, 1):
            ax.loglog(omega, gain(params, omega), lw=1.2, label=f"from start {number}")
        ax.loglog(omega, gain(TRUTH, omega), "k--", lw=1.2, label="truth")
        ax.plot(lines, gain(TRUTH, lines), "ko", markersize=5, label="excited")
        status = jb.Status(int(results[title].status.max()))
        ax.set(title=f"{title}: {status}", xlabel="frequency (rad/s)")
    axes[0].set_ylabel("gain")
    axes[1].legend(frameon=False)
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "single-sinusoid.png", dpi=90)
    plt.close(figure)


if __name__ == "__main__":
    main()
