"""The equivalent circuit of a battery, from its impedance and no starting guess.

The spectrum is the example of impedance.py (MIT licence): rows of hertz, and the real and the
imaginary part in ohms. The circuit is a resistor, an arc, and an arc with diffusion in a layer.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import jaxbcd as jb

RANGES = {
    "R0": (1e-4, 1),
    "R1": (1e-4, 1),
    "C1": (1e-2, 1e2),
    "R2": (1e-4, 1),
    "C2": (1e-2, 1e2),
    "Z": (1e-3, 10),
    "tau": (1, 1e4),
}


def circuit(R0, R1, C1, R2, C2, Z, tau):
    def impedance(s):
        depth = jnp.sqrt(s * tau)
        diffusion = Z / (depth * jnp.tanh(depth))
        return R0 + 1 / (1 / R1 + s * C1) + 1 / (1 / (R2 + diffusion) + s * C2)

    return impedance


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", help="the spectrum, as CSV")
    parser.add_argument("--plot", metavar="FILE", help="save a Nyquist plot")
    options = parser.parse_args(arguments)
    jax.config.update("jax_enable_x64", True)

    hertz, real, imaginary = np.loadtxt(options.path, delimiter=",").T
    # Above the axis the leads' inductance shows, which this circuit lacks.
    data = jb.FrequencyData(real + 1j * imaginary, hertz=hertz, weight="uniform")[imaginary < 0]
    result = jb.fit(data, jb.Physical(circuit, RANGES))
    print(result)
    if options.plot:
        jb.plot.nyquist(result, data, impedance=True).figure.savefig(options.plot)
    return result


if __name__ == "__main__":
    main()
