"""NumPy's .npy and .npz files."""

import io
import zipfile
from typing import IO, Any

import numpy as np

from jaxbcd._files.binary.damage import damage_explained
from jaxbcd._files.binary.variables import Variables, is_readable
from jaxbcd._files.limits import Budget, require_within_limits


def npy_variables(raw: bytes) -> Variables:
    with damage_explained(".npy"):
        array = _array(io.BytesIO(raw), Budget())
    return array if isinstance(array, dict) else {"array": array}


def npz_variables(archive: zipfile.ZipFile) -> Variables:
    members = [member for member in archive.namelist() if member.endswith(".npy")]
    require_within_limits(columns=len(members))
    budget = Budget()
    with damage_explained(".npz"):
        return {name.removesuffix(".npy"): _array(archive.open(name), budget) for name in members}


def _array(file: IO[bytes], budget: Budget) -> Any:
    """The array, or its fields by name."""
    with file:
        if np.lib.format.read_magic(file) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(file)
        # Arrays of objects are never opened: unpickling can run code.
        if dtype.hasobject or dtype.kind in "SU" or not is_readable(shape):
            return None
        budget.charge(shape, dtype.itemsize)
        file.seek(0)
        array = np.lib.format.read_array(file, allow_pickle=False)
    return {field: array[field] for field in dtype.names} if dtype.names else array
