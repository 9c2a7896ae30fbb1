"""Time and memory against the length of the record, with the number of steps held equal."""

import timing  # isort: skip
import baseline
import jax

import jaxbcd as jb

SOLVERS = {"Joint": jb.Joint(10, tol=0), "BlockDescent": jb.BlockDescent(sweeps=4, inner=4, tol=0)}

if __name__ == "__main__":
    timing.header("solver", "N", "fit", "time a sample", "working memory a sample")
    for name, solver in SOLVERS.items():

        @jax.jit
        def fit(u, y, solver=solver):
            return jb.fit(jb.Data(u, y, dt=baseline.DT), timing.START, solver=solver)

        for samples in (10_000, 100_000, 1_000_000):
            u, y = (jax.device_put(rows[0]) for rows in timing.records(1, samples))
            program = fit.lower(u, y).compile()
            warm = timing.race({"fit": lambda f=program, u=u, y=y: f(u, y)})[1]["fit"]
            memory = program.memory_analysis().temp_size_in_bytes
            per_sample = f"{1e9 * warm / samples:.0f} ns", f"{memory / samples:.0f} bytes"
            timing.row(name, f"{samples:,}", f"{1e3 * warm:.1f} ms", *per_sample)
