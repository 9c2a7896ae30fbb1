"""A heater and its sensor: four physical parameters, of which the data determine one.

The record is a Temperature Control Lab under a sinusoidal power, by A. Dowling
(dowlinglab/pyomo-doe, BSD-3 licence), with the columns Time, T1, T2, Q1 and Q2.
"""

import argparse

import jax
import numpy as np

import jaxbcd as jb

WATTS_A_PERCENT = 0.032
RANGES = {"Ua": (1e-3, 10), "Ub": (1e-3, 10), "CH": (0.01, 100), "CS": (0.01, 100)}


def heater(Ua, Ub, CH, CS):
    """Heat flows from the heater to the air through Ua, and to the sensor through Ub."""
    A = [[-(Ua + Ub) / CH, Ub / CH], [Ub / CS, -Ub / CS]]
    return jb.StateSpace(A, [[WATTS_A_PERCENT / CH], [0]], [[0, 1]], 0)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", help="the record, as CSV")
    path = parser.parse_args(arguments).path
    jax.config.update("jax_enable_x64", True)

    table = np.genfromtxt(path, delimiter=",", names=True)
    data = jb.Data(table["Q1"], table["T1"] - table["T1"][0], t=table["Time"])
    result = jb.fit(data, jb.Physical(heater, RANGES))
    print(result)
    return result


if __name__ == "__main__":
    main()
