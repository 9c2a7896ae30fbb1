"""How often a fit is wrong, and whether it says so.

python benchmarks/reliability.py [--part orders|choice|records|responses] [--fits N] [--seed 0]

`orders`: 10,000 fits from the plant's own orders, so the least cost is no higher than the plant's.
A fit is right if it gets that low, and if each block's gain and delay lie within five of its
standard errors of the plant's.

`choice`: 2,000 runs of `select(data, "auto")`, which is told nothing. Three in five are time
`records`, and the rest `responses`; see experiments.py. A choice is right if each path's response
is within 10 % (rms, relative) of the plant's over the band that was tested, with at most two spare
parameters. Where the response is below a twentieth of its peak, the error is relative to that.

A fit is flagged if it has a notice or has not converged. A wrong choice also counts as flagged if
its own standard errors admit its error. A fit that is neither right nor flagged is silently wrong.
"""

import argparse
import collections
import multiprocessing
import os
import warnings
from itertools import permutations

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import experiments  # noqa: E402
import jax  # noqa: E402
import numpy as np  # noqa: E402
from experiments import log_uniform  # noqa: E402
from scipy import signal  # noqa: E402

import jaxbcd as jb  # noqa: E402

jax.config.update("jax_enable_x64", True)
PAST, LONGEST_DELAY = 600, 40
TOLERANCE = 0.1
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


def flags_of(result):
    return [] if result.converged and not result.notices else [*result.notices, str(result.status)]


def from_orders(seed):
    name, plant, data, options, true_cost = draw(seed)
    orders = [block.order for block in plant.blocks]
    result = jb.fit(data, orders, inputs=plant.inputs, **options)
    is_right = float(result.cost) <= true_cost * (1 + 1e-6) and is_near(result, plant)
    return name, is_right, flags_of(result)


def experiment(seed):
    """Its name, the true paths, and the data."""
    rng, is_record = np.random.default_rng(seed), kind_of(seed) == "records"
    name = str(rng.choice(list(experiments.TIME_RECORDS if is_record else experiments.RESPONSES)))
    paths, data = (experiments.time_record if is_record else experiments.response)(rng, name)
    return name, paths, (jb.Data if is_record else jb.FrequencyData)(**data)


def kind_of(seed):
    return "records" if seed % 5 < 3 else "responses"


def errors_of(model, paths):
    """For each path, at 60 frequencies."""
    errors = []
    for column, path in enumerate(paths):
        omega = np.geomspace(*path.band, 60)
        truth, found = path.at(omega), model.frequency_response(omega).reshape(len(omega), -1)
        errors.append((found[:, column] - truth) / np.maximum(abs(truth), abs(truth).max() / 20))
    return errors


def largest_rms(errors):
    return np.sqrt(np.mean(np.abs(errors) ** 2, axis=1)).max()


def from_nothing(seed):
    name, paths, data = experiment(seed)
    result = jb.select(data, "auto", progress=False).best
    error, flags = largest_rms(errors_of(result.model, paths)), flags_of(result)
    is_lean = np.count_nonzero(result.std) <= sum(path.parameters + 2 for path in paths)
    if is_lean and error > TOLERANCE and not flags:
        _, std = result.derived(lambda model: errors_of(model, paths))
        flags = ["standard errors"] * bool(error < 3 * largest_rms(std))
    return name, bool(is_lean and error <= TOLERANCE), flags


def outcome(task):
    trial, seed = task
    with warnings.catch_warnings(action="ignore", category=jb.FitWarning):
        return seed, *trial(seed)


def take_a_core(cores):
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {cores.get()})


def outcomes(tasks, processes):
    if processes == 1:
        yield from map(outcome, tasks)
        return
    context = multiprocessing.get_context("spawn")
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count())
    queue, cores = context.Queue(), list(cores)[:processes]
    for core in cores:
        queue.put(core)
    with context.Pool(len(cores), take_a_core, (queue,)) as pool:
        yield from pool.imap_unordered(outcome, tasks, 10)


def report(names, found):
    tally = collections.defaultdict(collections.Counter)
    silent, alarms = [], collections.Counter()
    for seed, name, is_right, flags in found:
        for row in (name, "all"):
            tally[row][is_right, bool(flags)] += 1
        silent += [seed] * (not is_right and not flags)
        alarms.update(flag[:40] for flag in flags[:1] if is_right)
    print("| plant | fits | right | right, with a flag | wrong and flagged | silently wrong |")
    print("| --- " * 6 + "|")
    for name in filter(tally.get, [*names, "all"]):
        counts, total = tally[name], tally[name].total()
        right = counts[True, False] + counts[True, True]
        cells = right, counts[True, True], counts[False, True], counts[False, False]
        shares = " | ".join(f"{100 * count / total:.2f} %" for count in cells)
        print(f"| {name} | {total:,} | {shares} |")
    print(f"\nSilently wrong: {len(silent)} of {total:,}, seeds {sorted(silent)}")
    print(f"Flagged: {alarms.total()} of {right:,} right fits, {alarms.most_common()}\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--part", choices=["orders", "choice", "records", "responses"])
    parser.add_argument("--fits", type=int, help="how many seeds each part takes")
    parser.add_argument("--seed", type=int, default=0, help="the first")
    parser.add_argument("--processes", type=int, help="by default, one on each core")
    options = parser.parse_args()

    def seeds(usual):
        return range(options.seed, options.seed + (options.fits or usual))

    if options.part in (None, "orders"):
        tasks = [(from_orders, seed) for seed in seeds(10_000)]
        report(STRUCTURES, outcomes(tasks, options.processes))
    if options.part != "orders":
        wanted = (seed for seed in seeds(2000) if options.part in (None, "choice", kind_of(seed)))
        tasks = [(from_nothing, seed) for seed in sorted(wanted, key=kind_of)]
        names = [*experiments.TIME_RECORDS, *experiments.RESPONSES]
        report(names, outcomes(tasks, options.processes))


if __name__ == "__main__":
    main()
