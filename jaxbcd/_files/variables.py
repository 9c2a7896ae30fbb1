"""Files of named arrays: .mat and .npz."""

import io
import math
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from jaxbcd._files.limits import require_within_limits
from jaxbcd._files.table import Column, Kind, Samples, label, listed, quoted

Variables = dict[str, np.ndarray | None]  # None stands for what is not a table of numbers.

_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")


class VariableTable:
    """The vectors and the columns of the matrices, in the order in which they were saved."""

    def __init__(self, variables: Variables, notices: list[str]) -> None:
        self.columns: list[Column] = []
        self._values: list[np.ndarray] = []
        unread = []
        for name, array in variables.items():
            if array is None or array.dtype.kind not in "biufmM" or array.size < 2:
                unread.append(quoted(name))
                continue
            matrix = array.reshape(-1, 1) if max(array.shape) == array.size else array.squeeze()
            if matrix.shape[0] < matrix.shape[1]:
                notices.append(f"{quoted(name)} is wider than tall, so each row is a signal.")
                matrix = matrix.T
            kind: Kind = "date" if matrix.dtype.kind in "mM" else "number"
            for index, values in enumerate(matrix.T):
                own_name = name if matrix.shape[1] == 1 else f"{name}[{index}]"
                self.columns.append(Column(own_name, kind, matrix=name))
                self._values.append(values)
        self.naming_hint = (
            f" Not real vectors or matrices, and so left out: {listed(unread)}." if unread else ""
        )
        if not self.columns:
            raise ValueError(
                f"It holds no signals.{self.naming_hint} Save one matrix of numbers, or a vector "
                "for each signal, outside any struct, cell, table or object."
            )

    def load(self, signals: Sequence[int], time: Sequence[int]) -> Samples:
        rows = len(self._values[signals[0]])
        for index in (*signals, *time):
            if len(self._values[index]) != rows:
                raise ValueError(
                    f"There are {rows} samples in {label(self.columns, signals[0])}, but "
                    f"{len(self._values[index])} in {label(self.columns, index)}. Choose or save "
                    "signals of one length."
                )
        stamps = self._values[time[0]] if time else None
        if stamps is not None and stamps.dtype.kind in "mM":
            stamps = (stamps - stamps[0]) / np.timedelta64(1, "s")
        return Samples([self._values[i] for i in signals], stamps, np.arange(1, rows + 1), "sample")


def mat_variables(raw: bytes) -> Variables:
    from scipy.io import loadmat, whosmat

    if raw.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise ValueError(
            "It is an HDF5 file, as MATLAB's -v7.3 writes, which is not supported. "
            "Save it again with save(name, '-v7')."
        )
    with _damage_explained(".mat"):
        contents = whosmat(io.BytesIO(raw))
    shapes = {
        name: shape
        for name, shape, kind in contents
        if kind.startswith(_MATLAB_NUMBERS) and _is_table(shape) and not name.startswith("__")
    }
    _require_small(shapes.values())
    with _damage_explained(".mat"):
        arrays = loadmat(io.BytesIO(raw), variable_names=list(shapes))
        return {name: np.asarray(arrays[name]) if name in shapes else None for name, *_ in contents}


def npz_variables(raw: bytes) -> Variables:
    with _damage_explained(".npz"):
        archive = zipfile.ZipFile(io.BytesIO(raw))
    members = [member for member in archive.namelist() if member.endswith(".npy")]
    if not members:
        raise ValueError(
            "It is a workbook or an archive with no NumPy arrays. Save the table as CSV."
        )
    require_within_limits(size=sum(m.file_size for m in archive.infolist()), columns=len(members))
    with _damage_explained(".npz"):
        headers = {member: _npy_header(archive, member) for member in members}
    # Arrays of objects are never opened: unpickling can run code.
    shapes = {
        member: shape
        for member, (shape, dtype) in headers.items()
        if dtype.kind in "biufmM" and _is_table(shape)
    }
    _require_small(shapes.values())
    with _damage_explained(".npz"), np.load(io.BytesIO(raw), allow_pickle=False) as arrays:
        return {m.removesuffix(".npy"): arrays[m] if m in shapes else None for m in members}


def _npy_header(archive: zipfile.ZipFile, member: str) -> tuple[tuple[int, ...], np.dtype]:
    with archive.open(member) as file:
        if np.lib.format.read_magic(file) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    return shape, dtype


def _is_table(shape: tuple[int, ...]) -> bool:
    return math.prod(shape) > 1 and sum(length > 1 for length in shape) <= 2


def _require_small(shapes: Iterable[tuple[int, ...]]) -> None:
    """Check the limits on the declared shapes, before anything is unpacked."""
    sizes = [(max(shape), math.prod(shape)) for shape in shapes]
    require_within_limits(
        size=sum(8 * size for _, size in sizes),
        rows=max((rows for rows, _ in sizes), default=0),
        columns=sum(size // rows for rows, size in sizes),
    )


@contextmanager
def _damage_explained(suffix: str) -> Iterator[None]:
    try:
        yield
    # The readers raise a dozen unrelated types for a file that is cut short or corrupt.
    except Exception as error:
        raise ValueError(
            f"It is a damaged {suffix} file ({quoted(str(error))}). Save or copy it again."
        ) from error
