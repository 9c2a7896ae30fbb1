"""HDF5 files, which is what MATLAB writes with -v7.3."""

import io
from typing import Any

import numpy as np

from jaxbcd._base.extras import extra
from jaxbcd._files.binary.damage import damage_explained
from jaxbcd._files.binary.matlab import MOST_ELEMENTS
from jaxbcd._files.binary.variables import Variables, WithUnit, is_readable
from jaxbcd._files.limits import Budget, require_within_limits
from jaxbcd._files.periods import names_a_period

_DEEPEST = 12
# What netCDF stores where nothing was written, unless _FillValue says otherwise.
_DEFAULT_FILLS = {
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
    "i2": -(2**15) + 1,
    "i4": -(2**31) + 1,
    "i8": -(2**63) + 2,
    "u2": 2**16 - 1,
    "u4": 2**32 - 1,
    "u8": 2**64 - 2,
}


def hdf5_variables(raw: bytes) -> Variables:
    h5py = extra("h5py", "Reading an HDF5 or MATLAB v7.3 file")
    with damage_explained("HDF5 or .mat"), h5py.File(io.BytesIO(raw), "r") as file:
        return _Walk(h5py, is_matlab=raw.startswith(b"MATLAB")).value(file, 0)


class _Walk:
    """Groups as dicts and data sets as arrays, within the limits."""

    def __init__(self, h5py: Any, is_matlab: bool) -> None:
        self._h5py, self._is_matlab = h5py, is_matlab
        self._budget, self._visits = Budget(), 0

    def value(self, node: Any, depth: int) -> Any:
        # Links and references can form loops.
        self._visits += 1
        require_within_limits(columns=self._visits)
        opaque = {"MATLAB_empty", "MATLAB_sparse", "MATLAB_object_decode"} & set(node.attrs)
        if opaque or depth > _DEEPEST:
            return None
        if isinstance(node, self._h5py.Group):
            return self._group(node, depth)
        return self._data_set(node, depth) if isinstance(node, self._h5py.Dataset) else None

    def _group(self, group: Any, depth: int) -> Any:
        fields = {
            name: self.value(group[name], depth + 1)
            for name in group
            # Other links may lead to other files.
            if name[0] != "#" and isinstance(group.get(name, getlink=True), self._h5py.HardLink)
        }
        if not self._is_matlab:
            # A period may be an attribute of the group, or of a signal in it.
            signals = [group[name] for name in fields if not isinstance(fields[name], dict)]
            periods = {
                key: value
                for signal in signals
                for key, value in _attributes(signal).items()
                if names_a_period(key.partition("_unit")[0])
            }
            return periods | _attributes(group) | fields
        # An array of structs is saved as a list of references for each field.
        is_array = depth and all("MATLAB_class" not in group[name].attrs for name in fields)
        if fields and is_array and all(isinstance(items, list) for items in fields.values()):
            return [
                dict(zip(fields, row, strict=True)) for row in zip(*fields.values(), strict=True)
            ]
        return fields

    def _data_set(self, node: Any, depth: int) -> Any:
        if node.shape is None or not is_readable(node.shape) or node.external or node.is_virtual:
            return None
        if self._h5py.check_dtype(ref=node.dtype) is self._h5py.Reference:
            references = node[...].flat if node.size <= MOST_ELEMENTS else ()
            return [
                self.value(node.file[place], depth + 1) for place in references if place
            ] or None
        if node.dtype.names and node.dtype.names != ("real", "imag"):
            self._budget.charge(node.shape, node.dtype.itemsize)
            # Fields of text are left out, and never read.
            numeric = [name for name in node.dtype.names if node.dtype[name].base.kind in "biufc"]
            rows = node.fields(numeric)[...] if numeric else {}
            return {name: rows[name] if name in numeric else None for name in node.dtype.names}
        attributes = _attributes(node)
        is_bare_dimension = "not a netCDF variable" in str(attributes.get("NAME"))
        if node.dtype.hasobject or node.dtype.kind == "S" or is_bare_dimension:
            return None
        self._budget.charge(node.shape, node.dtype.itemsize)
        # MATLAB's arrays run down their columns, so HDF5 sees them transposed.
        array = node[...].T if self._is_matlab else node[...]
        if self._is_matlab and node.attrs.get("MATLAB_class") in (b"char", "char"):
            return array.astype("<u2").tobytes().decode("utf-16-le", "replace")
        if array.dtype.names == ("real", "imag"):
            return array["real"] + 1j * array["imag"]
        if array.dtype.kind not in "iuf":
            return array
        # A sensor's counts can reach the integer codes, so those hold only in a file of netCDF.
        default = _DEFAULT_FILLS.get(array.dtype.str[1:])
        is_netcdf = "_NCProperties" in node.file.attrs or node.fillvalue == default
        if default and (is_netcdf or array.dtype.kind == "f") and "_Unsigned" not in attributes:
            attributes.setdefault("_FillValue", np.array(default, array.dtype))
        return _as_measured(array, attributes)


def _attributes(node: Any) -> dict[str, Any]:
    """Those that are one text or one number."""
    found = {}
    for key, value in node.attrs.items():
        if np.size(value) == 1:
            item = np.asarray(value).reshape(())
            if isinstance(text := item.item(), bytes):
                text = text.decode(errors="replace")
            found[key] = text if isinstance(text, str) else item
    return found


def _as_measured(stored: np.ndarray, attributes: dict[str, Any]) -> np.ndarray | WithUnit:
    """By the conventions of netCDF for missing values, packed integers and units."""
    numbers = {k: v for k, v in attributes.items() if np.asarray(v).dtype.kind in "iuf"}
    values, codes = stored, [numbers[k] for k in ("_FillValue", "missing_value") if k in numbers]
    if stored.dtype.kind == "i" and str(attributes.get("_Unsigned")).lower() == "true":
        values = stored.view(stored.dtype.str.replace("i", "u"))
    if (is_missing := np.isin(stored, codes) | np.isin(values, codes)).any():
        values = np.where(is_missing, np.nan, values)
    if {"scale_factor", "add_offset"} & set(numbers):
        values = values * float(numbers.get("scale_factor", 1)) + float(
            numbers.get("add_offset", 0)
        )
    unit = attributes.get("units", attributes.get("unit"))
    return WithUnit(values, unit.partition(" since ")[0]) if isinstance(unit, str) else values
