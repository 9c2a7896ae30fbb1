"""What each feature of a laboratory record costs, on the paper's additive problem."""

import timing  # isort: skip
import baseline
import numpy as np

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


def cases():
    plain, start, late = record(), timing.START, record(delayed(SYSTEM, 0.13))
    return {
        "plain": (plain, start, {}),
        "coloured noise": (record(colour=0.4 * 0.9 ** np.arange(100)), start, {}),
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
