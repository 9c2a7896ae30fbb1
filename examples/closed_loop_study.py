"""The plain and the instrumental estimate in closed loop, as the record grows.

The first case is the study of González, Classens, Rojas, Welsh and Oomen (arXiv 2401.01263), whose
controller is too gentle to bias much. In the second, the feedback is strong enough to show.
"""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxbcd as jb

DT = 0.05
SYSTEM = [([3], [0.25, 0.25, 1]), ([1], [0.025, 0.01, 1])]


def pid(proportional, integral, derivative):
    """P + I q/(q − 1) + D (q − 1)/q, as (num, den)."""
    num = proportional * np.array([1, -1, 0]) + [integral, 0, 0] + derivative * np.array([1, -2, 1])
    return num, [1, -1, 0]


# The controller, the noise's standard deviation and its colour.
CASES = {
    "gentle feedback": (pid(0.0115, 0.00725, 0.00454), 0.1, jb.signals.white()),
    "strong feedback": (pid(0.3, 0.01, 2.0), 0.3, jb.signals.coloured(0.9)),
}


def relative_error(study):
    """The root mean square over the runs and the parameters, at each size."""
    return np.sqrt(np.mean((study.bias**2 + study.spread**2) / study.truth**2, axis=-1))


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path(), help="folder for the picture")
    parser.add_argument("--quick", action="store_true", help="20 runs at two sizes")
    arguments = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)

    runs, sizes = (
        (20, [2000, 8000]) if arguments.quick else (100, [2000, 4000, 8000, 20_000, 32_000])
    )
    system = jb.Model.additive(*(jb.TransferFunction(*block) for block in SYSTEM))
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
    errors = {}
    for ax, (case, (controller, noise_std, noise)) in zip(axes, CASES.items(), strict=True):
        for estimate, use_reference in {"plain": False, "instrumental": True}.items():
            study = jb.monte_carlo(
                jax.random.key(0),
                system,
                system,
                runs=runs,
                samples=sizes,
                dt=DT,
                noise_std=noise_std,
                noise=noise,
                controller=controller,
                use_reference=use_reference,
                standard_errors=False,
            )
            errors[case, estimate] = relative_error(study)
            tally = ", ".join(f"{count} {status}" for status, count in study.counts.items())
            print(f"{case}, {estimate}: errors {errors[case, estimate].round(4)} ({tally})")
            ax.loglog(sizes, errors[case, estimate], "o-", label=estimate)
        ax.set(title=case.capitalize(), xlabel="samples N")
        ax.set_xticks(sizes, [f"{size:,}" for size in sizes])
        ax.tick_params(axis="x", which="minor", labelbottom=False)
    axes[0].set_ylabel("relative error of the parameters")
    axes[0].legend()
    figure.savefig(arguments.output / "closed-loop-study.png", dpi=90)
    plt.close(figure)
    biased, sound = (errors["strong feedback", kind][-1] for kind in ("plain", "instrumental"))
    assert sound < biased, "the reference should remove the bias"


if __name__ == "__main__":
    main()
