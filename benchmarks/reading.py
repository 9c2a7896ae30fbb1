"""How often the reader's evidence decides, and how often it decides wrongly.

python benchmarks/reading.py [SEED] [CASES]
"""

import sys
from collections import Counter, defaultdict
from typing import get_args

import numpy as np
from scipy import signal

from jaxbcd._files.options import Form
from jaxbcd._files.records.forms import evident_form
from jaxbcd._files.records.roles import Roles, roles_in_samples

INPUTS = ("step", "steps", "square", "white", "coloured", "multisine", "chirp", "sine", "hammer")


def excitation(rng, kind, n):
    k, slow = np.arange(n), rng.uniform(0.01, 0.1)
    lines = rng.choice(np.arange(1, n // 5), 15, replace=False)
    return {
        "step": 1.0 * (k > rng.uniform(0.05, 0.5) * n),
        "steps": rng.normal(size=n)[np.cumsum(rng.random(n) < max(slow, 8 / n))],
        "square": np.sign(np.sin(3 * slow * k + rng.uniform(1, 6))),
        "white": rng.normal(size=n),
        "coloured": signal.lfilter(*signal.butter(2, 3 * slow), rng.normal(size=n)),
        "multisine": np.sin(2 * np.pi * np.outer(k, lines) / n + rng.uniform(0, 7, 15)).sum(1),
        "chirp": signal.chirp(k, 0.002, n, 2 * slow),
        "sine": np.sin(3 * slow * k),
        "hammer": np.exp(-(((k - rng.uniform(0.05, 0.3) * n) / 2) ** 2)),
    }[kind]


def response(rng, u):
    lag, w = np.exp(rng.uniform(0, np.log(len(u) / 10))), rng.uniform(0.05, 1.5)
    mode = [1, 2 * rng.uniform(0.01, 0.3) * w, w * w]
    plants = [([1], [lag, 1]), ([1], [lag**2 / 4, lag, 1]), ([1], mode), ([1, 0, 0], mode)]
    plants += [([-lag / 2, 1], [lag**2 / 4, lag, 1]), ([1], [lag, 1, 0])]
    num, den, _ = signal.cont2discrete(plants[rng.integers(len(plants))], 1)
    y = signal.lfilter(np.r_[np.zeros(rng.choice([0, 0, 2, 9])), num[0]], den, u)
    return y / y.std()


def measured(rng, values):
    values = values + rng.choice([0, 0.003, 0.03, 0.2]) * values.std() * rng.normal(
        size=len(values)
    )
    step = rng.choice([1e-5, 1e-5, 0.1]) * values.std()
    return step * np.round(values / step)


def loop(rng, r):
    """A lag under PI control, with a disturbance and sensor noise."""
    pole, gain, noise = rng.uniform(0.8, 0.97), rng.uniform(0.7, 3), rng.choice([0.003, 0.03])
    state, total, rows = 0.0, 0.0, []
    for wanted in r:
        y = state + noise * rng.normal()
        total += (1 - pole) * (wanted - y)
        rows.append((gain * (wanted - y + total), y))
        state = pole * state + (1 - pole) * (rows[-1][0] + 0.05 * rng.normal())
    return list(np.transpose(rows))


def records(rng):
    """The name of each case, its signals, and their true roles."""
    n = rng.choice([120, 500, 3000])
    for kind in INPUTS:
        u = excitation(rng, kind, n)
        y = measured(rng, response(rng, u))
        yield kind, [u, y], Roles([0], [1])
        yield "measured input", [measured(rng, u), y], Roles([0], [1])
    u, v = (excitation(rng, rng.choice(INPUTS[:6]), n) for _ in range(2))
    y, z = (measured(rng, response(rng, u) + response(rng, v)) for _ in range(2))
    stray = np.cumsum(rng.normal(size=n))
    yield "two inputs and a stray signal", [u, v, y, stray], Roles([0, 1], [2])
    yield "two inputs and two outputs", [u, v, y, z], Roles([0, 1], [2, 3])
    r = excitation(rng, "steps", n)
    yield "loop", [*loop(rng, r), r], Roles([0], [1], [2])
    yield "loop, set point not logged", loop(rng, r), Roles([0], [1])
    yield "loop at rest", loop(rng, 0 * r), Roles([0], [1])


def outcome(found, truth):
    if found is None:
        return "open"
    is_part = all(set(ours) <= set(true) for ours, true in zip(found, truth, strict=True))
    return "right" if all(map(np.array_equal, found, truth)) else "part" if is_part else "wrong"


def tables(rng):
    """The frequencies, the two columns and the form of a random response."""
    f = np.geomspace(1, 10 ** rng.uniform(1.5, 5), rng.choice([20, 60, 300]))
    s, corners = 1j * f, f[-1] ** rng.uniform(0.1, 0.9, rng.integers(1, 5))
    kinds = {
        "lags": np.prod([1 / (1 + s / c) for c in corners], axis=0),
        "impedance": rng.uniform(0.05, 1) + sum((1 + (s / c) ** 0.85) ** -1 for c in corners),
        "modes": sum(rng.normal() / (1 + 0.06 * s / c + (s / c) ** 2) for c in corners),
        "delay": np.exp(-s * rng.uniform(1, 15) / f[-1]) / (1 + s / corners[0]),
    }
    for kind, h in kinds.items():
        noise = rng.choice([1e-4, 0.003, 0.03]) * ([1, 1j] @ rng.normal(size=(2, len(f))))
        h, form = h * (1 + noise) * 10 ** rng.uniform(-3, 3), str(rng.choice(get_args(Form)))
        angle = np.unwrap(np.angle(h)) if rng.random() < 0.5 else np.angle(h)
        parts = {"real": h.real, "imag": h.imag, "abs": abs(h), "db": 20 * np.log10(abs(h))}
        parts |= {"rad": angle, "deg": np.rad2deg(angle)}
        yield f"form of {kind}", (f, *(parts[part] for part in form.split("-"))), form
    yield "form of two power spectra", (f, abs(kinds["lags"]) ** 2, abs(kinds["modes"]) ** 2), None


def main(seed=1, count=200):
    rng, counts = np.random.default_rng(seed), defaultdict(Counter)
    for _ in range(count):
        for name, signals, truth in records(rng):
            counts[name][outcome(roles_in_samples(dict(enumerate(signals))), truth)] += 1
        for name, columns, truth in tables(rng):
            form = evident_form(*columns, get_args(Form))
            counts[name]["open" if form is None else "right" if form == truth else "wrong"] += 1
    verdicts = ("right", "part", "open", "wrong")
    print(f"{'':32}" + "".join(f"{verdict:>7}" for verdict in verdicts))
    for name, found in counts.items():
        print(f"{name:32}" + "".join(f"{found[verdict]:7}" for verdict in verdicts))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
