"""Two modes of a flexible robot arm, from orders alone.

The record is DaISy 96-009, by H. Van Brussel and J. Swevers of KU Leuven: a column of torque
and a column of acceleration. Its sampling period is not stated, so time is counted in samples.
"""

import argparse

import jax
import numpy as np

import jaxbcd as jb


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", help="the file robot_arm.dat")
    path = parser.parse_args(arguments).path
    jax.config.update("jax_enable_x64", True)

    table = np.loadtxt(path)
    torque, acceleration = (table - table.mean(axis=0)).T
    # Acceleration answers torque at once, so one block has as many zeros as poles.
    result = jb.fit(jb.Data(torque, acceleration, dt=1), [(2, 2), (2, 1)])
    print(result)
    return result


if __name__ == "__main__":
    main()
