"""What derivatives cost, against the value alone, on the paper's additive problem."""

import timing  # isort: skip
import baseline
import jax

import jaxbcd as jb

SAMPLES = 10_000
CALLS = 20


def compare(name, function, *arguments):
    """`function` is differentiated in its first argument."""
    versions = {"value": jax.jit(function), "both": jax.jit(jax.value_and_grad(function))}
    first, warm = timing.race(
        {key: lambda f=f: [f(*arguments) for _ in range(CALLS)] for key, f in versions.items()}
    )
    times = (f"{1e3 * warm[key] / CALLS:.2f} ms" for key in versions)
    timing.row(name, *times, f"{warm['both'] / warm['value']:.1f}×", f"{first['both']:.1f} s")


def estimate(u, y, solver=None):
    return jb.fit(jb.Data(u, y, dt=baseline.DT), timing.START, solver=solver).params[4]


def cost(params, data):
    return jb.cost(timing.START.with_params(params), data)


if __name__ == "__main__":
    u, y = (jax.device_put(rows[0]) for rows in timing.records(1, SAMPLES))
    timing.header("function", "value", "value and gradient", "ratio", "first call of the gradient")
    compare("a fitted parameter, in y", lambda y, u: estimate(u, y), y, u)
    compare("a fitted parameter, in u and y", lambda both: estimate(*both), (u, y))
    compare("the same with SRIVC", lambda both: estimate(*both, jb.BlockDescent()), (u, y))
    compare("`cost`, in the parameters", cost, timing.START.params, jb.Data(u, y, dt=baseline.DT))
