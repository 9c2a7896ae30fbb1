"""Two modes from a noisy record, with no starting guess."""

import jax
import numpy as np

import jaxbcd as jb


def main():
    jax.config.update("jax_enable_x64", True)
    system = jb.Model.additive(
        jb.TransferFunction([2], [0.25, 0.25, 1]), jb.TransferFunction([1], [0.025, 0.01, 1])
    )
    u, noise = np.random.default_rng(0).standard_normal((2, 10_000))
    data = jb.Data(u, system.simulate(u, dt=0.02) + 0.5 * noise, dt=0.02)

    result = jb.fit(data, [(2, 0), (2, 0)])
    print(result)
    return result


if __name__ == "__main__":
    main()
