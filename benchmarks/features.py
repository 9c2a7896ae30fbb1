"""What each feature of a laboratory record costs, on the paper's additive problem."""

import timing  # isort: skip
import baseline
import numpy as np
from scipy import signal

import jaxbcd as jb

SAMPLES, DT = 10_000, baseline.DT
SYSTEM = timing.START.with_params(baseline.flatten(baseline.SYSTEM))
U, NOISE, CHANCE = np.random.default_rng(0).standard_normal((3, SAMPLES))


def record(system=SYSTEM, mask=None, colour=(1,), **clock):
    clock = clock if "t" in clock else {"dt": DT, **clock}
    noise = baseline.NOISE_STD * np.convolve(NOISE, colour)[:SAMPLES]
    return jb.Data(U, system.simulate(U, **clock) + noise, mask=mask, **clock)


def delayed(model, delay, delay_range=None):
    first, second = model.blocks
    late = jb.TransferFunction(first.num, first.den, delay, delay_range=delay_range)
    return jb.Model.additive(late, second)


def integrating(model, gain):
    return jb.Model.additive(*model.blocks, jb.TransferFunction(gain, [1, 0]))


def under_control(plant, gain, lead):
    """u = r − C y, for a proportional controller with a lead."""
    num, den, _ = signal.cont2discrete(plant, DT)
    controller = gain * np.array([1 + lead, -lead])
    closed = np.polyadd(np.append(den, 0), np.convolve(num[0], controller))
    assert abs(np.roots(closed)).max() < 1
    v = 0.02 * signal.lfilter([1], [1, -0.9], NOISE)
    y = signal.lfilter(num[0], closed, U) + signal.lfilter(den, closed, v)
    return U - signal.lfilter(controller, 1, y), y


def cases():
    blocks = SYSTEM.combined().blocks[0]
    loop = under_control((np.array(blocks.num), np.array(blocks.den)), 0.1, 10)
    levitator = jb.TransferFunction([2], [0.25, 0, -1])
    unstable = jb.Data(*under_control(([2], [0.25, 0, -1]), 1.5, 10), DT, reference=U)
    coloured = record(colour=0.4 * 0.9 ** np.arange(100))
    plain, start, late = record(), timing.START, record(delayed(SYSTEM, 0.13))
    return {
        "plain": (plain, start, {}),
        "coloured noise": (coloured, start, {}),
        "`noise=(2, 1)`": (
            record(colour=signal.lfilter([0.2, 0.1], [1, -1.3, 0.36], np.eye(1, 200)[0])),
            start,
            {"noise": (2, 1)},
        ),
        '`noise="auto"`': (coloured, start, {"noise": "auto"}),
        "a reference": (jb.Data(*loop, DT, reference=U), start, {}),
        "a reference and `stable=False`, one block": (unstable, levitator, {"stable": False}),
        "`offset=True`": (plain, start, {"offset": True}),
        "`drift=True`": (plain, start, {"drift": True}),
        "`robust=True`": (plain, start, {"robust": True}),
        '`initial_state="steady"`': (plain, start, {"initial_state": "steady"}),
        '`initial_state="estimate"`': (plain, start, {"initial_state": "estimate"}),
        "known delay": (late, delayed(start, 0.13), {}),
        "estimated delay": (late, delayed(start, 0.1, (0, 0.5)), {}),
        "estimated delay and state": (
            late,
            delayed(start, 0.1, (0, 0.5)),
            {"initial_state": "estimate"},
        ),
        "a third, integrating block": (
            record(integrating(SYSTEM, 0.2)),
            integrating(start, 0.1),
            {},
        ),
        "`mask`": (record(mask=CHANCE < 1), start, {}),
        '`hold="foh"`': (record(hold="foh"), start, {}),
        '`hold="periodic"`': (record(hold="periodic"), start, {}),
        "uneven time": (record(t=DT * np.cumsum(1 + 0.5 * np.tanh(CHANCE))), start, {}),
        "two records, half as long": ([plain[:5_000], plain[:5_000]], start, {}),
    }


if __name__ == "__main__":
    fits = {
        name: lambda data=data, start=start, options=options: jb.fit(data, start, **options)
        for name, (data, start, options) in cases().items()
    }
    first, warm = timing.race(fits, rounds=15)
    timing.header("record", "fit", "of plain", "steps", "first call")
    for name, fit in fits.items():
        result = fit()
        assert result.converged
        cost = f"{1e3 * warm[name]:.1f} ms", f"{warm[name] / warm['plain']:.1f}×"
        timing.row(name, *cost, result.iterations, f"{first[name]:.1f} s")
