"""The processor time of many plain calls of `fit`, before and after it is compiled as a whole.

python benchmarks/repeated_fits.py
"""

import timing  # isort: skip
import time

import jax

import jaxbcd as jb
from jaxbcd._base.compiling import _CALLS_BEFORE_COMPILING


def seconds_each(fit, calls):
    begun = time.process_time()
    for _ in range(calls):
        jax.block_until_ready(fit())
    return (time.process_time() - begun) / calls


def main():
    (u,), (y,) = timing.records(1, 1000)
    data = jb.Data(u, y, dt=timing.baseline.DT)
    timing.header("1,000 samples", "first fit", "then", "the pause", "then", "repaid after")
    for name, start in [("from orders", [(2, 0), (2, 0)]), ("from a model", timing.START)]:
        first, in_python, pause, whole = (
            seconds_each(lambda start=start: jb.fit(data, start), calls)
            for calls in (1, _CALLS_BEFORE_COMPILING - 1, 1, 200)
        )
        timing.row(
            name,
            f"{first:.2f} s",
            f"{1e3 * in_python:.1f} ms",
            f"{pause:.1f} s",
            f"{1e3 * whole:.1f} ms",
            f"{pause / (in_python - whole):.0f} fits",
        )


if __name__ == "__main__":
    main()
