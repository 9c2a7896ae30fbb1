"""How far `FrequencyData.estimate` is from the continuous response, when the input is held.

python benchmarks/estimates.py [CASES]

Random plants of one to four poles or pairs are sampled exactly. A third have a delay. The error is
the median relative one between a twentieth and a tenth of the sampling rate. It is compared with
that of merely dividing by the hold, for several values of the threshold in `_records/aliases.py`.
"""

import timing  # isort: skip
import sys
from collections import defaultdict
from unittest import mock

import numpy as np
from scipy import signal

import jaxbcd as jb
from jaxbcd._records import aliases

SAMPLES, THRESHOLDS = 4096, (np.inf, 1, 2, 3, 4)


def case(seed):
    """Its kind, its record with dt = 1, and its continuous response."""
    rng = np.random.default_rng(seed)
    is_direct, is_white, is_delayed = seed % 2, seed // 2 % 2, seed % 3 == 0
    count, delay = rng.integers(1, 5), is_delayed * rng.integers(1, 30)
    u = rng.normal(size=SAMPLES)
    if not is_white:
        u = signal.chirp(np.arange(SAMPLES), 0.001, SAMPLES, 0.1)
    blocks, y = [], np.zeros(SAMPLES)
    for omega in 10 ** rng.uniform(-1.5, 0.2, count):
        den = (
            [1, omega] if rng.random() < 0.3 else [1, 2 * omega * rng.uniform(0.02, 0.5), omega**2]
        )
        num = rng.uniform(0.3, 1) * (np.eye(len(den))[0] if is_direct else np.array(den[-1:]))
        (b,), a, _ = signal.cont2discrete((num, den), 1)
        y[delay:] += signal.lfilter(b, a, u)[: SAMPLES - delay]
        blocks.append((num, den))
    y += 10 ** rng.uniform(-4, -1.5) * y.std() * rng.normal(size=SAMPLES)

    def truth(s):
        return sum(np.polyval(num, s) / np.polyval(den, s) for num, den in blocks) / np.exp(
            s * delay
        )

    plant = "a direct term" if is_direct else "strictly proper"
    kind = f"{plant}{', delayed' * is_delayed}; {'white' if is_white else 'chirp to fs/10'}"
    return kind, jb.Data(u, y, 1.0), truth


def error(data, truth, threshold):
    with mock.patch.object(aliases, "_SIGNIFICANT", threshold):
        frf = jb.FrequencyData.estimate(data).band(hertz=(0.05, 0.095))
    return np.median(np.abs(np.asarray(frf.response) / truth(1j * np.asarray(frf.omega)) - 1))


def main(cases=480):
    errors = defaultdict(list)
    for kind, data, truth in map(case, range(cases)):
        errors[kind].append([error(data, truth, threshold) for threshold in THRESHOLDS])
    print("Each cell: the median error; the cases made better by 1 % of the response; worse.")
    timing.header("plant; input", "cases", "hold only", *(f"at {t}" for t in THRESHOLDS[1:]))
    for kind, rows in sorted(errors.items()):
        plain, *others = np.transpose(rows)
        cells = (
            f"{np.median(e):.2%}; {np.sum(e < plain - 0.01)}; {np.sum(e > plain + 0.01)}"
            for e in others
        )
        timing.row(kind, len(rows), f"{np.median(plain):.2%}", *cells)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
