"""The influence of each sample on an estimated resonance, which shows up outliers.

The derivative of the estimate in y_k, times the residual there, is how far sample k has pulled
the estimate. One reverse pass for each quantity gives it for all samples, with no refits.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxbcd as jb

DT, SAMPLES, NOISE_STD = 0.02, 2000, 0.02
FREQUENCY, DAMPING = 6.0, 0.1
OUTLIERS, OUTLIER_SIZE = 10, 3.0
# In Gaussian noise, the largest pull of a few thousand is about 15 times their median.
THRESHOLD = 30


@jax.jit
def resonance_and_pulls(u, y, mask):
    """The frequency and damping, their standard errors, and each sample's pull on them."""
    guess = jb.TransferFunction([1], [0.03, 0.05, 1])

    def resonance(y):
        result = jb.fit(jb.Data(u, y, DT, mask=mask), guess)
        modes = result.modes()
        return jnp.append(modes.frequency, modes.damping), result

    slopes, result = jax.jacrev(resonance, has_aux=True)(y)
    modes, residual = result.modes(), y - result.model.simulate(u, DT)
    estimate = jnp.append(modes.frequency, modes.damping)
    return estimate, jnp.append(modes.frequency_std, modes.damping_std), slopes * residual


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path(), help="folder for the picture")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)

    random = np.random.default_rng(arguments.seed)
    system = jb.Model([jb.TransferFunction([1], [FREQUENCY**-2, 2 * DAMPING / FREQUENCY, 1])])
    u = random.normal(size=SAMPLES)
    y = np.array(system.simulate(u, DT)) + NOISE_STD * random.normal(size=SAMPLES)
    planted = np.isin(np.arange(SAMPLES), random.choice(SAMPLES, OUTLIERS, replace=False))
    y[planted] += OUTLIER_SIZE * random.choice([-1, 1], OUTLIERS)

    spoilt, std, pulls = jax.device_get(resonance_and_pulls(u, y, np.ones(SAMPLES, bool)))
    assert np.isfinite(pulls).all(), "the fit did not converge, so it has no derivative"
    influence = np.hypot(*pulls / std[:, None])
    limit = THRESHOLD * np.median(influence)
    flagged = influence > limit
    cleaned, cleaned_std, _ = jax.device_get(resonance_and_pulls(u, y, ~flagged))
    foretold = spoilt - pulls[:, flagged].sum(axis=1)

    print(f"Flagged {flagged.sum()} samples, {(flagged & planted).sum()} of {OUTLIERS} planted.")
    for row, name in enumerate(["frequency", "damping"]):
        print(
            f"{name}: {spoilt[row]:.4f} ± {std[row]:.4f} with them, {cleaned[row]:.4f} ± "
            f"{cleaned_std[row]:.4f} without; their pulls foretold {foretold[row]:.4f}"
        )
    draw(y, influence, limit, planted, arguments.output)

    assert not (flagged & ~planted).any(), "a sound sample was flagged"
    # An outlier where the output says nothing about the resonance has no pull, and may stay.
    assert flagged.sum() >= 0.7 * OUTLIERS, "too few outliers were found"
    assert (np.abs(foretold - cleaned) < 0.3 * std).all(), "the pulls did not foretell the refit"
    assert (np.abs(cleaned - [FREQUENCY, DAMPING]) < 4 * cleaned_std).all(), "the refit is off"


def draw(y, influence, limit, planted, folder):
    times = DT * np.arange(SAMPLES)
    figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(8, 5), layout="constrained")
    top.plot(times, y, linewidth=0.7)
    top.set(ylabel="output", title="The pull of each sample on frequency and damping")
    bottom.semilogy(times, influence, ".", markersize=2)
    bottom.axhline(limit, color="k", linestyle="--", linewidth=1, label="threshold")
    ring = {"marker": "o", "linestyle": "", "color": "C3", "fillstyle": "none"}
    top.plot(times[planted], y[planted], **ring)
    bottom.plot(times[planted], influence[planted], label="planted outliers", **ring)
    bottom.set(xlabel="time (s)", ylabel="pull (standard errors)", ylim=(limit / 3000, None))
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "influence.png", dpi=90)
    plt.close(figure)


if __name__ == "__main__":
    main()
