"""The route follows the platform compiled for, whatever the host."""

import re

import jax
import jax.numpy as jnp
import pytest

from jaxbcd._filters import Blocks, Clock, outputs


@pytest.mark.parametrize("uneven", [False, True])
def test_loops_stay_short_on_a_gpu(uneven):
    lag = Blocks(jnp.array([[1.0, 0]]), jnp.array([[1.0, 2]]), jnp.ones(1, int), jnp.ones(1))
    record = jax.ShapeDtypeStruct((10**6,), float)
    filtered = jax.jit(
        lambda u, t: outputs(lag, u[None], Clock(t[1], t if uneven else None, "zoh"))
    )

    def longest_loop(platform):
        text = filtered.trace(record, record).lower(lowering_platforms=(platform,)).as_text()
        return max(map(int, re.findall(r"cond \{\s+%\S+ = stablehlo.constant dense<(\d+)>", text)))

    assert longest_loop("cuda") <= 40 < longest_loop("cpu")
