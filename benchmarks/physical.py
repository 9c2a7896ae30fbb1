"""Physical parameters: the share solved from ranges, a batch of spectra, and the intervals.

The rivals are SciPy's `least_squares`, on the logarithms from the middle of the ranges, and
impedance.py. A case is solved if its fit is as likely as the truth.
"""

import argparse
import statistics
import time
import warnings

# isort: off
from timing import header, jb, row, seconds

# isort: on
import jax
import numpy as np
from scipy import optimize, signal

HERTZ = np.geomspace(0.01, 1e4, 60)
CIRCUIT = "L0-R0-p(R1-W1,CPE1)"
CELL = {"L": 2e-7, "R0": 0.02, "R1": 0.03, "sigma": 3e-3, "Q": 0.5, "alpha": 0.8}


def motor(R, L, K, J, b):
    return [[-R / L, -K / L], [K / J, -b / J]], [[1 / L], [0]], np.eye(2), np.zeros((2, 1))


def shaft(J1, J2, k, c, b):
    A = [[0, 1, -1], [-k / J1, -(c + b) / J1, c / J1], [k / J2, c / J2, -c / J2]]
    return A, [[0], [1 / J1], [0]], [[0, 1, 0]], [[0]]


def chain(loss, k1, k2, k3, k4):
    """Four unit masses on springs, pushed at the last. The second and the last are watched."""
    K = [[k1 + k2, -k2, 0, 0], [-k2, k2 + k3, -k3, 0], [0, -k3, k3 + k4, -k4], [0, 0, -k4, k4]]
    pulls = [[-k for k in line] + [-loss * k for k in line] for line in K]
    return np.eye(4, 8, 4).tolist() + pulls, np.eye(8, 1, -7), np.eye(8)[[5, 7]], np.zeros((2, 1))


def cell(L, R0, R1, sigma, Q, alpha):
    return lambda s: s * L + R0 + 1 / (1 / (R1 + sigma * (2 / s) ** 0.5) + Q * s**alpha)


# The function, typical values, and the sampling period.
PLANTS = {
    "DC motor": (motor, {"R": 2, "L": 0.01, "K": 0.05, "J": 1e-4, "b": 2e-4}, 1e-3),
    "elastic shaft": (shaft, {"J1": 1e-3, "J2": 3e-3, "k": 50, "c": 8e-3, "b": 0.03}, 1e-3),
    "chain of four masses": (chain, {"loss": 5e-4} | {f"k{i}": 2e3 for i in (1, 2, 3, 4)}, 0.01),
    "battery's impedance": (cell, CELL, None),
}


def as_function(physics):
    return physics if physics is cell else lambda **values: jb.StateSpace(*physics(**values))


def outputs(physics, values, u, dt):
    """By SciPy."""
    if physics is cell:
        return cell(*values)(2j * np.pi * HERTZ)
    a, b, c, d, _ = signal.cont2discrete([np.array(m, float) for m in physics(*values)], dt)
    nums, den = signal.ss2tf(a, b, c, d)
    return np.transpose([signal.lfilter(num, den, u) for num in nums])


def drawn(rng, physics, typical, dt):
    """Ranges of four decades with the truth anywhere inside; the data; and its residual."""
    truth = np.array(list(typical.values())) * np.exp(rng.uniform(-0.5, 0.5, len(typical)))
    lower = truth / 10 ** rng.uniform(0.3, 3.7, len(truth))
    upper, u = 1e4 * lower, np.repeat(rng.standard_normal(1000), 2)
    if physics is cell:
        truth[-1], lower[-1], upper[-1] = rng.uniform(0.65, 0.95), 0.3, 1
    clean = outputs(physics, truth, u, dt)
    if physics is cell:
        std = 0.005 * abs(clean)
        y = clean + std * (rng.standard_normal((len(HERTZ), 2)) @ [1, 1j]) / 2**0.5
        data, unit = jb.FrequencyData(y, hertz=HERTZ, std=std), std / 2**0.5
    else:
        unit = 0.05 * clean.std(axis=0)
        y = clean + unit * rng.standard_normal(clean.shape)
        data = jb.Data(u, y, dt)

    def residual(values):
        errors = np.ravel((y - outputs(physics, values, u, dt)) / unit).view(float)
        return np.clip(np.nan_to_num(errors, nan=1e100), -1e100, 1e100)

    return truth, np.array([lower, upper]), data, residual


def by_jaxbcd(physics, names, ranges, data, residual):
    model = jb.Physical(as_function(physics), dict(zip(names, ranges.T, strict=True)))
    return np.asarray(jb.fit(data, model).params)


def by_scipy(physics, names, ranges, data, residual):
    logs = np.log(ranges)
    return np.exp(
        optimize.least_squares(lambda x: residual(np.exp(x)), logs.mean(0), bounds=logs).x
    )


def by_impedance_py(physics, names, ranges, data, residual):
    return circuit_fit(
        np.asarray(data.response), np.sqrt(ranges.prod(axis=0)), bounds=tuple(ranges)
    )


def circuit_fit(response, start, **options):
    from impedance.models.circuits import CustomCircuit

    circuit = CustomCircuit(CIRCUIT, initial_guess=list(start))
    return circuit.fit(HERTZ, response, weight_by_modulus=True, **options).parameters_


def from_ranges(cases):
    header("from ranges alone", "by", "solved", "median time", "first")
    for name, (physics, typical, dt) in PLANTS.items():
        methods = {"jaxbcd": by_jaxbcd, "SciPy": by_scipy}
        methods |= {"impedance.py": by_impedance_py} if physics is cell else {}
        for method, solve in methods.items():
            solved, times = 0, []
            for seed in range(cases):
                truth, *given = drawn(np.random.default_rng(seed), physics, typical, dt)
                begun, residual = time.perf_counter(), given[-1]
                found = solve(physics, typical, *given)
                times.append(time.perf_counter() - begun)
                solved += np.sum(residual(found) ** 2) <= np.sum(residual(truth) ** 2) + 1
            median, first = statistics.median(times), times[0]
            row(name, method, f"{solved} of {cases}", f"{median:.2f} s", f"{first:.1f} s")


def batch(count):
    rng = np.random.default_rng(0)
    cases = [drawn(rng, *PLANTS["battery's impedance"]) for _ in range(count)]
    spectra, start = np.array([case[2].response for case in cases]), jb.Physical(cell, CELL)

    def ours():
        def one(response):
            return jb.fit(jb.FrequencyData(response, hertz=HERTZ, weight="relative"), start)

        return jax.vmap(one)(spectra)

    def solved(found):
        pairs = (
            (case[3](values), case[3](case[0])) for case, values in zip(cases, found, strict=True)
        )
        return sum(np.sum(fit**2) <= np.sum(true**2) + 1 for fit, true in pairs)

    first, warm = seconds(ours), min(seconds(ours) for _ in range(5))
    circuit_fit(spectra[0], CELL.values())
    begun = time.perf_counter()
    theirs = [circuit_fit(response, CELL.values()) for response in spectra]
    rival = time.perf_counter() - begun
    header(f"{count} spectra from one start", "solved", "each fit", "speed-up", "first")
    row("impedance.py", solved(theirs), f"{1e3 * rival / count:.1f} ms", "", "")
    each, ratio = f"{1e3 * warm / count:.2f} ms", f"{rival / warm:.0f}×"
    row("`vmap(fit)`", solved(np.asarray(ours().params)), each, ratio, f"{first:.0f} s")


def intervals(runs):
    header(f"95 % intervals, {runs} runs", "converged", "least cover", "most cover")

    def report(name, truth, params, std, converged):
        cover = 100 * np.mean(abs(np.asarray(params) - truth) < 1.96 * np.asarray(std), axis=0)
        row(name, int(np.sum(converged)), f"{cover.min():.1f} %", f"{cover.max():.1f} %")

    rng, (_, values, dt) = np.random.default_rng(0), PLANTS["DC motor"]
    truth, u = np.array(list(values.values())), np.repeat(rng.standard_normal(200), 10)
    clean, model = outputs(motor, truth, u, dt), jb.Physical(as_function(motor), values)
    white = 0.05 * clean.std(axis=0) * rng.standard_normal((runs, *clean.shape))
    # Half of the coloured noise is common to both outputs.
    shared = white + white[..., ::-1] * clean.std(axis=0) / clean.std(axis=0)[::-1] / 2
    noises = {"white": white, "coloured and shared": signal.lfilter([0.5], [1, -0.8], shared, 1)}
    for name, noise in noises.items():
        found = jax.vmap(lambda y: jb.fit(jb.Data(u, y, dt), model))(clean + noise)
        report(f"DC motor, {name} noise", truth, found.params, found.std, found.converged)

    truth, model = np.array(list(CELL.values())), jb.Physical(cell, CELL)
    clean = outputs(cell, truth, None, None)
    noisy = clean * (1 + 0.005 * rng.standard_normal((runs, len(HERTZ), 2)) @ [1, 1j])
    found = jax.vmap(lambda z: jb.fit(jb.FrequencyData(z, hertz=HERTZ, weight="relative"), model))(
        noisy
    )
    report("battery's impedance", truth, found.params, found.std, found.converged)


if __name__ == "__main__":
    tables = {"ranges": (from_ranges, 20), "batch": (batch, 200), "intervals": (intervals, 2000)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", default=list(tables), help=", ".join(tables))
    parser.add_argument("--count", type=int, help="cases, spectra or runs")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for table, count in map(tables.get, options.tables):
        table(options.count or count)
