"""The Monte Carlo study of González et al. (2024): 54,000 fits, and both of its figures.

Figure 1: block 1 is frozen at a wrong model, and block 2 gets one visit. With an input each
(MISO) the estimate tends to the truth; with a shared input (additive) it tends to a limit that
`theory.visit_limit` predicts. Figure 2: sweeps until convergence are consistent in both set-ups.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxbcd as jb

DT, NOISE_STD, RUNS = 0.02, 0.5, 300
SIZES = np.geomspace(2000, 50_000, 30).round().astype(int).tolist()
QUICK_RUNS, QUICK_SIZES = 30, [2000, 4000, 8000]

# Each block is (num, den). The paper does not say where block 2 starts.
G1, G2 = ([2], [0.25, 0.25, 1]), ([1], [0.025, 0.01, 1])
STARTS_1 = {"Ga": ([2.2], [0.2, 0.2, 1]), "Gb": ([1.7], [0.1, 0.27, 1])}
START_2 = ([0.8], [0.024, 0.02, 1])
WIRINGS = {"MISO": [0, 1], "additive": [0, 0]}
SOLVERS = {
    1: jb.BlockDescent(step="srivc", sweeps=1, inner=10, tol=1e-10, blocks=[1]),
    2: jb.BlockDescent(step="srivc", sweeps=30, inner=10, tol=1e-10),
}
BLOCK_2 = slice(3, 6)


class Case(NamedTuple):
    """One curve of a figure."""

    figure: int
    wiring: str
    block_1: str

    def models(self):
        """The system, and the start."""
        return [
            jb.Model([jb.TransferFunction(*block) for block in blocks], WIRINGS[self.wiring])
            for blocks in ((G1, G2), (STARTS_1[self.block_1], START_2))
        ]

    def limit(self):
        """Block 2 as the record grows without end."""
        system, start = self.models()
        if self.figure == 1:
            return jb.theory.visit_limit(system, start, 1, dt=DT)
        return np.asarray(system.params[BLOCK_2])


CASES = [
    *(Case(1, wiring, block) for wiring in WIRINGS for block in STARTS_1),
    *(Case(2, wiring, "Gb") for wiring in WIRINGS),
]


def run_studies(runs, sizes, checkpoint=None):
    """The study of each case."""
    return {
        case: jb.monte_carlo(
            jax.random.key(number),
            *case.models(),
            runs=runs,
            samples=sizes,
            dt=DT,
            noise_std=NOISE_STD,
            solver=SOLVERS[case.figure],
            standard_errors=False,
            checkpoint=checkpoint and checkpoint / "-".join(map(str, case)),
        )
        for number, case in enumerate(CASES)
    }


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path(), help="folder for the pictures")
    parser.add_argument("--quick", action="store_true", help="30 runs at three short sizes")
    parser.add_argument("--runs", type=int, help=f"runs at each size (default {RUNS})")
    parser.add_argument("--checkpoint", type=Path, help="folder to resume from")
    arguments = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)

    runs, sizes = (QUICK_RUNS, QUICK_SIZES) if arguments.quick else (RUNS, SIZES)
    studies = run_studies(arguments.runs or runs, sizes, arguments.checkpoint)
    for case in (case for case in CASES if case.figure == 1):
        # A visit ends after ten steps, converged or not.
        ended = np.isin(studies[case].status, (jb.Status.CONVERGED, jb.Status.MAX_ITERATIONS))
        studies[case] = studies[case].over(ended)
    for figure in SOLVERS:
        draw(figure, {c: s for c, s in studies.items() if c.figure == figure}, arguments.output)
    misses = [report(case, study) for case, study in studies.items()]
    assert np.max(misses) < 4.5, "a mean is further from its limit than chance explains"
    biased = studies[Case(1, "additive", "Gb")][-1]
    assert biased.bias[5] < -5 * biased.mean_error[5], "one visit should leave the gain too low"


def report(case, study):
    """Print the outcome at the longest size, and return its distance from the limit."""
    mean, error = study.mean[-1, BLOCK_2], study.mean_error[-1, BLOCK_2]
    miss = np.max(np.abs(mean - case.limit()) / error)
    tally = ", ".join(f"{count} {status}" for status, count in study.counts.items())
    print(f"Figure {case.figure}, {case.wiring}, {case.block_1}: {tally}")
    for name, values in {f"mean at N = {study.samples[-1]}": mean, "limit": case.limit()}.items():
        print(f"  {name:<18}" + "".join(f"{value:13.7f}" for value in values))
    print(f"  They are at most {miss:.1f} standard errors apart.")
    return miss


def draw(number, studies, folder):
    figure, axes = plt.subplots(3, 1, figsize=(7, 6.6), sharex=True, layout="constrained")
    for row, (ax, name) in enumerate(zip(axes, ("$a_1$", "$a_2$", "$b_0$"), strict=True)):
        for case, study in studies.items():
            mean, error = study.mean[:, BLOCK_2][:, row], study.mean_error[:, BLOCK_2][:, row]
            label = f"{case.wiring}, {case.block_1}" if number == 1 else case.wiring
            (line,) = ax.semilogx(study.samples, mean, "o-", markersize=3, lw=1, label=label)
            band = (study.samples, mean - 2 * error, mean + 2 * error)
            ax.fill_between(*band, color=line.get_color(), alpha=0.15, lw=0)
            if number == 1 and case.wiring == "additive":
                ax.axhline(case.limit()[row], color=line.get_color(), ls="--", lw=1.2)
        ax.axhline(study.truth[BLOCK_2][row], color="k", lw=1, label="truth")
        ax.set_ylabel(name)
        ax.ticklabel_format(axis="y", useOffset=False)
    if number == 1:
        axes[0].plot([], [], "--", color="grey", label="predicted limit")
    ticks = [n for n in (2000, 5000, 10_000, 20_000, 50_000) if n <= study.samples[-1]]
    axes[-1].set_xticks(ticks, [f"{n:,}" for n in ticks])
    axes[-1].tick_params(axis="x", which="minor", labelbottom=False)
    axes[-1].set_xlabel("samples N")
    after = "one visit, with block 1 frozen" if number == 1 else "sweeps to convergence"
    runs = study.status.shape[1]
    failed = sum(np.sum(~study.included) for study in studies.values())
    note = f"mean of {runs} runs ± 2 standard errors; {failed} failed fits left out in all"
    axes[0].set_title(f"Block 2 after {after}\n{note}", fontsize=11)
    handles = axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=3, frameon=False)
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"paper-figure-{number}.png", dpi=90)
    plt.close(figure)


if __name__ == "__main__":
    main()
