"""Fourteen modes of a flexible structure, from 2 shakers and 28 accelerometers.

The record is DaISy 96-013 (M. Abdelghani, IRISA; measured at LMS International), as SLICOT
converted it: the two forces, and then the accelerations, at 1,024 Hz.
"""

import argparse
from pathlib import Path

import jax
import numpy as np

import jaxbcd as jb

FITTED = 6000


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", help="the record, as a .mat file or a table")
    parser.add_argument("--output", type=Path, default=Path(), help="folder for the pictures")
    arguments = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)

    data = jb.read(arguments.path, inputs="0:2", output="2:30", rate=1024)
    data = jb.Data(data.u - data.u.mean(axis=0), data.y - data.y.mean(axis=0), data.dt)
    result = jb.fit(data[:FITTED], jb.Modal(14), initial_state="estimate")
    print(result)

    y, errors = np.asarray(data.y)[FITTED:], np.asarray(data.y - result.simulate(data))[FITTED:]
    percents = 100 * (1 - np.linalg.norm(errors, axis=0) / np.linalg.norm(y - y.mean(0), axis=0))
    print(f"Held out: {percents.mean():.2f} % on average, and {percents.min():.2f} % at worst")
    pictures = {
        "singular-values": jb.plot.singular_values(result, data, hertz=True),
        "mac": jb.plot.mac(result),
        "shapes": jb.plot.shapes(result),
    }
    for name, axes in pictures.items():
        np.ravel(axes)[0].figure.savefig(arguments.output / f"{name}.png", dpi=90)
    return result


if __name__ == "__main__":
    main()
