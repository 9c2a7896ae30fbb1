"""How often a fit from orders is wrong, and whether it says so.

python benchmarks/reliability.py [--fits 10000] [--seed 0]

Each case draws a plant, inputs, noise and options. The orders are the plant's, so the least cost is
no higher than the plant's own. A fit is solved if it gets that low, and if each block's gain and
delay lie within five of its standard errors of the plant's. It is flagged if it has a notice or has
not converged. A fit that is neither is silently wrong.
"""

import argparse
import collections
import multiprocessing
import os
import warnings
from itertools import permutations

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax  # noqa: E402
import numpy as np  # noqa: E402
from scipy import signal  # noqa: E402

import jaxbcd as jb  # noqa: E402

jax.config.update("jax_enable_x64", True)
PAST, LONGEST_DELAY = 600, 40
# Orders, the input that each block reads, and whether the blocks have delays.
STRUCTURES = {
    "a lag": ([(1, 0)], [0], False),
    "two poles": ([(2, 0)], [0], False),
    "two poles and a zero": ([(2, 1)], [0], False),
    "three poles and a zero": ([(3, 1)], [0], False),
    "an integrator and a lag": ([(1, 0, 1)], [0], False),
    "two modes": ([(2, 0), (2, 0)], [0, 0], False),
    "a lag and a mode with a zero": ([(1, 0), (2, 1)], [0, 0], False),
    "two inputs": ([(1, 0), (2, 0)], [0, 1], False),
    "a lag and a delay": ([(1, 0)], [0], True),
    "two poles, a zero and a delay": ([(2, 1)], [0], True),
    "two inputs with delays": ([(1, 0), (2, 0)], [0, 1], True),
}
OPTIONS = [{}, {"offset": True}, {"offset": True, "initial_state": "estimate"}]


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def draw_block(rng, omega, order, delayed):
    """With poles near `omega`, in radians a sample, and zeros that do not cancel them."""
    zeta = log_uniform(rng, 0.05, 1.2)
    pair = [omega**-2, 2 * zeta / omega, 1]
    den = [[1 / omega, 1], pair, np.convolve(pair, [rng.uniform(1.5, 4) / omega, 1])][
        order.poles - 1
    ]
    num = [rng.choice([-rng.uniform(0.3, 1.5), rng.uniform(0.1, 0.25)]) / omega] * order.zeros + [1]
    delay = {"delay": rng.uniform(1, 35), "delay_range": (0, LONGEST_DELAY)} if delayed else {}
    gain = rng.choice([-1, 1]) * rng.uniform(0.5, 2) * (0.05 if order.integrators else 1)
    return jb.TransferFunction(gain * np.array(num), [*den, *[0] * order.integrators], **delay)


def draw_input(rng, samples):
    kind, white = rng.integers(4), rng.standard_normal(samples)
    if kind == 0:
        return white
    if kind == 1:
        return signal.lfilter([0.5], [1, -rng.uniform(0.5, 0.9)], white)
    if kind == 2:
        return np.repeat(np.sign(white), rng.integers(2, 12))[:samples]
    return np.sin(rng.uniform(0.4, 0.8) * (np.arange(samples) % (samples - PAST)) ** 2 / samples)


def draw(seed):
    rng = np.random.default_rng(seed)
    name, options = str(rng.choice(list(STRUCTURES))), OPTIONS[rng.integers(len(OPTIONS))]
    orders, inputs, delayed = STRUCTURES[name]
    omegas = log_uniform(rng, 0.06, 0.15) * rng.permutation([1, rng.uniform(2, 4)])
    blocks = [
        draw_block(rng, w, jb.Order(*o), delayed) for w, o in zip(omegas, orders, strict=False)
    ]
    plant, samples = jb.Model(blocks, inputs), int(rng.integers(700, 1100))
    u = np.transpose([draw_input(rng, PAST + samples) for _ in range(max(inputs) + 1)])
    u = u if "initial_state" in options else u[-samples:]
    clean = np.asarray(plant.simulate(u, dt=1))[-samples:]
    noise = signal.lfilter([1], [1, -rng.choice([0, 0, 0.5, 0.8])], rng.standard_normal(samples))
    # An integrator's output wanders, so its noise is set against its changes.
    size = 10 * np.diff(clean).std() if blocks[0].integrators else clean.std()
    noise *= size / noise.std() * 10 ** -(rng.uniform(15, 40) / 20)
    y = clean + noise + ("offset" in options) * rng.normal(0, 20)
    # The mask is there either way, so that records with and without gaps share their programs.
    mask = rng.random(samples) >= rng.choice([0, 0, 0.2])
    data = jb.Data(u[-samples:], y, dt=1, mask=mask if options else None)
    return name, plant, data, options, np.mean((noise[mask] if options else noise) ** 2)


def is_near(result, plant):
    """Like blocks may come in any order."""
    names, params, std = result.model.param_names, np.asarray(result.params), np.asarray(result.std)
    judged = np.char.startswith(names, "b0") | np.char.startswith(names, "delay")
    kinds = [
        (block.order, column) for block, column in zip(plant.blocks, plant.inputs, strict=True)
    ]
    for order in permutations(range(len(kinds))):
        if [kinds[index] for index in order] == kinds:
            truth = jb.Model([plant.blocks[index] for index in order], plant.inputs).params
            if np.all(np.abs(params - np.asarray(truth))[judged] <= 5 * std[judged]):
                return True
    return False


def outcome(seed):
    name, plant, data, options, true_cost = draw(seed)
    with warnings.catch_warnings(action="ignore", category=jb.FitWarning):
        orders = [block.order for block in plant.blocks]
        result = jb.fit(data, orders, inputs=plant.inputs, **options)
    solved = float(result.cost) <= true_cost * (1 + 1e-6) and is_near(result, plant)
    return seed, name, solved, result.notices[:1] or ("",) * (not result.converged)


def take_a_core(cores):
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {cores.get()})


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--fits", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=0, help="the first")
    options = parser.parse_args()
    context, tally = (
        multiprocessing.get_context("spawn"),
        collections.defaultdict(collections.Counter),
    )
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count())
    queue, silent, alarms = context.Queue(), [], collections.Counter()
    for core in cores:
        queue.put(core)
    with context.Pool(len(cores), take_a_core, (queue,)) as pool:
        seeds = range(options.seed, options.seed + options.fits)
        for seed, name, solved, flags in pool.imap_unordered(outcome, seeds, 10):
            for row in (name, "all"):
                tally[row][solved, bool(flags)] += 1
            silent += [seed] * (not solved and not flags)
            alarms.update(flag[:30] or "not converged" for flag in flags if solved)
    print("| plant | fits | solved | solved, with a flag | unsolved and flagged | silently wrong |")
    print("| --- " * 6 + "|")
    for name in [*STRUCTURES, "all"]:
        counts, total = tally[name], max(tally[name].total(), 1)
        solved = counts[True, False] + counts[True, True]
        cells = solved, counts[True, True], counts[False, True], counts[False, False]
        print(
            f"| {name} | {total:,} | "
            + " | ".join(f"{100 * n / total:.2f} %" for n in cells)
            + " |"
        )
    print(f"\nSilently wrong: seeds {sorted(silent)}\nFlags on solved fits: {alarms.most_common()}")


if __name__ == "__main__":
    main()
