"""Solvers side by side, on the additive problem of González et al. (2024).

From a fair start, backfitting (one step a visit) and full visits reach the same point, and
backfitting and `Joint` need far fewer steps. From poor starts, full visits find the truth most
often; Gauss-Newton keeps up with SRIVC because its steps are halved until the cost falls.
"""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxbcd as jb

DT, SAMPLES, NOISE_STD = 0.02, 2000, 0.5
# a_1, a_2 and b_0 of a block.
TRUTH = [0.25, 0.25, 2.0], [0.01, 0.025, 1.0]
START_1, FAIR_START_2 = [0.27, 0.1, 1.7], [0.02, 0.024, 0.8]
POOR_STARTS_2 = [0.1, 0.05, 0.5], [0.1, 0.01, 0.5], [0.3, 0.1, 0.5], [0.02, 0.003, 0.5]
SOLVERS = {
    "SRIVC, full visits": jb.BlockDescent(step="srivc", sweeps=30, inner=10),
    "SRIVC, backfitting": jb.BlockDescent(step="srivc", sweeps=300, inner=1),
    "Gauss-Newton, full visits": jb.BlockDescent(step="gn", sweeps=30, inner=10),
    "Joint": jb.Joint(),
}


def model(*thetas):
    return jb.Model.additive(*(jb.TransferFunction([b0], [a2, a1, 1]) for a1, a2, b0 in thetas))


def fits_from_a_fair_start():
    system, random = model(*TRUTH), np.random.default_rng(0)
    u = random.normal(size=SAMPLES)
    data = jb.Data(u, system.simulate(u, DT) + NOISE_STD * random.normal(size=SAMPLES), DT)
    start = model(START_1, FAIR_START_2)
    return {name: jb.fit(data, start, solver=solver) for name, solver in SOLVERS.items()}


def share_found(solver, start_2, runs):
    """The share of runs that converge to within six times the Cramér-Rao bound of the truth."""
    # One key for all, so that every solver and start meets the same records.
    study = jb.monte_carlo(
        jax.random.key(0),
        model(*TRUTH),
        model(START_1, start_2),
        runs=runs,
        samples=SAMPLES,
        dt=DT,
        noise_std=NOISE_STD,
        solver=solver,
        progress=False,
    )
    near = np.all(np.abs(study.params - study.truth) < 6 * study.cramer_rao, axis=1)
    return np.mean(near & study.converged)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path(), help="folder for the picture")
    parser.add_argument("--quick", action="store_true", help="20 runs from each start, not 200")
    arguments = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)

    results, runs = fits_from_a_fair_start(), 20 if arguments.quick else 200
    shares = {
        name: np.array([share_found(solver, start, runs) for start in POOR_STARTS_2])
        for name, solver in SOLVERS.items()
    }
    print(f"{'':<26}fair start   share of {runs} runs that find the truth from each poor start")
    for name, result in results.items():
        found = "".join(f"{share:8.0%}" for share in shares[name])
        print(f"{name:<26}{result.iterations:4} steps{found}")
    draw(results, shares, arguments.output)

    full, backfitting, _, joint = results.values()
    for result in results.values():
        assert result.converged, "a solver did not converge from the fair start"
        assert np.allclose(result.params, full.params, rtol=1e-6), "the solvers should agree"
    assert joint.iterations < backfitting.iterations < full.iterations
    srivc, one_step, gauss_newton, all_at_once = (share.mean() for share in shares.values())
    assert min(srivc, gauss_newton) > 0.8, "full visits should mostly find the truth"
    assert min(srivc, gauss_newton) > max(one_step, all_at_once), "and do so most often"


def draw(results, shares, folder):
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.9), layout="constrained")
    least = min(result.cost for result in results.values())
    places, width = np.arange(len(POOR_STARTS_2)), 0.8 / len(SOLVERS)
    for number, (name, result) in enumerate(results.items()):
        left.semilogy(np.maximum(result.history / least - 1, 1e-16), ".-", lw=1, label=name)
        bars = right.bar(places - 0.4 + (number + 0.5) * width, 100 * shares[name], width)
        right.bar_label(bars, fmt="%.0f", fontsize=7)
    left.set(title="From a fair start", xlabel="step", ylabel="V / least V − 1", ylim=(1e-12, 10))
    right.set(title="From poor starts", ylabel="runs that find the truth (%)", ylim=(0, 108))
    right.set_xticks(places, [", ".join(map(str, start)) for start in POOR_STARTS_2], fontsize=8)
    right.set_xlabel("start of block 2: $a_1$, $a_2$, $b_0$")
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "solver-comparison.png", dpi=90)
    plt.close(figure)


if __name__ == "__main__":
    main()
