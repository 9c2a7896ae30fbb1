"""MATLAB's .mat files, up to version 7."""

import io
import math
import zlib
from typing import Any

import numpy as np

from jaxbcd._files.binary.damage import damage_explained
from jaxbcd._files.binary.variables import Variables, is_readable
from jaxbcd._files.limits import Budget, require_within_limits

_NUMBERS = ("double", "single", "logical", "int", "uint")
_HEADER_BYTES, _TAG_BYTES = 128, 8
_COMPRESSED = (b"\x0f\0\0\0", b"\0\0\0\x0f")
_CHUNK_BYTES = 2**16
# Longer lists are no collection of signals.
MOST_ELEMENTS = 1000


def mat_variables(raw: bytes) -> Variables:
    from scipy.io import loadmat, whosmat
    from scipy.io.matlab import varmats_from_mat

    variables: Variables = {}
    budget, unpacked = Budget(), 0
    with damage_explained(".mat"):
        whole = io.BytesIO(raw)
        # One at a time, as SciPy cannot list a file with an object in it.
        for name, part in varmats_from_mat(whole) if raw.startswith(b"MATLAB") else [("", whole)]:
            try:
                listed = whosmat(part)
            except TypeError:
                # An object has no shape. Before SciPy 1.18 it has no name either.
                variables["a MATLAB object" if name == "None" else name] = None
                continue
            for name, shape, kind in listed:
                if name.startswith("__"):
                    continue
                variables[name] = None
                if kind.startswith((*_NUMBERS, "struct", "cell")) and is_readable(shape):
                    budget.charge(shape)
                    unpacked = _plus_unpacked_size(unpacked, part.getvalue())
                    variables[name] = _plain(loadmat(part, variable_names=[name])[name])
    return variables


def _plus_unpacked_size(total: int, part: bytes) -> int:
    """A struct declares no size, so its bytes are counted, and not kept, before it is read."""
    if part.startswith(b"MATLAB") and part.startswith(_COMPRESSED, _HEADER_BYTES):
        stream = zlib.decompressobj()
        for start in range(_HEADER_BYTES + _TAG_BYTES, len(part), _CHUNK_BYTES):
            total += len(stream.decompress(part[start : start + _CHUNK_BYTES]))
            require_within_limits(size=total)
    return total


def _plain(value: Any) -> Any:
    """SciPy's arrays of records and objects as dicts and lists."""
    if type(value) is not np.ndarray or not value.size:
        return None
    if value.dtype.kind == "U":
        return str(value.flat[0])
    if not value.dtype.hasobject:
        return value
    fields = value.dtype.names
    if fields and value.size > 1 and all(np.size(first) == 1 for first in value.flat[0]):
        # A struct for each sample.
        return {field: _stacked(value[field]) for field in fields}
    if value.size > MOST_ELEMENTS:
        return None
    items = [
        {field: _plain(item[field]) for field in fields} if fields else _plain(item)
        for item in value.flat
    ]
    return items[0] if len(items) == 1 else items


def _stacked(cells: np.ndarray) -> np.ndarray | None:
    if all(np.size(cell) <= 1 and np.asarray(cell).dtype.kind in "biuf" for cell in cells.flat):
        return np.array([cell.item() if cell.size else math.nan for cell in cells.flat])
    return None
