"""Recognising the format of a file, by its contents, and opening it as a `Table`."""

import io
import os
import re
import sys
import zipfile
from pathlib import Path
from typing import Any

from jaxbcd._files.binary.damage import damage_explained
from jaxbcd._files.binary.frames import FrameTable, parquet_frame
from jaxbcd._files.binary.hdf5 import hdf5_variables
from jaxbcd._files.binary.matlab import mat_variables
from jaxbcd._files.binary.numpy_files import npy_variables, npz_variables
from jaxbcd._files.binary.tdms import tdms_table
from jaxbcd._files.binary.ulog import ulog_table
from jaxbcd._files.binary.universal import universal_table
from jaxbcd._files.binary.variables import variable_table
from jaxbcd._files.binary.wav import wav_table
from jaxbcd._files.binary.workbook import sheet_as_text
from jaxbcd._files.limits import require_within_limits
from jaxbcd._files.options import Options, named_columns
from jaxbcd._files.table import Table
from jaxbcd._files.text.encoding import as_utf8
from jaxbcd._files.text.text_table import TextTable
from jaxbcd._files.text.touchstone import touchstone_table

_HDF5 = b"\x89HDF"  # MATLAB puts a header of 512 bytes before it.
_COMPOUND = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"  # The container of .xls workbooks.
_UNIVERSAL = re.compile(rb"\s*?    -1 *\r?\n +\d+[b\s]")


def is_frame(source: Any) -> bool:
    # Whoever holds a frame has imported pandas.
    return isinstance(source, getattr(sys.modules.get("pandas"), "DataFrame", ()))


def open_table(source: Any, options: Options, notices: list[str]) -> Table:
    """`source` is a path or a frame."""
    if is_frame(source):
        return FrameTable(source, options, notices)
    path = Path(source).expanduser()
    raw = _contents(path)
    if raw.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _open_archive(raw, options, notices)
    if raw.startswith((b"MATLAB 7.3 MAT-file", _HDF5)) or raw.startswith(_HDF5, 512):
        return variable_table(hdf5_variables(raw), notices)
    if _is_mat(raw, os.fspath(path)):
        return variable_table(mat_variables(raw), notices)
    if raw.startswith(b"\x93NUMPY"):
        return variable_table(npy_variables(raw), notices)
    if raw.startswith(b"PAR1") and b"\0" in raw[:4096]:
        return FrameTable(parquet_frame(raw), options, notices)
    if raw.startswith((b"RIFF", b"RIFX", b"RF64")) and raw[8:12] == b"WAVE":
        return wav_table(raw, notices)
    if _UNIVERSAL.match(raw[:4096]):
        return universal_table(path, raw, notices)
    if raw.startswith(_COMPOUND):
        return _open_sheet(raw, options, notices)
    if raw.startswith(b"TDSm") and b"\0" in raw[:8]:
        return tdms_table(raw, options, notices)
    if raw.startswith(b"ULog\x01\x12\x35"):
        return ulog_table(raw, options, notices)
    text, code_page = as_utf8(raw, options.encoding, named_columns(options))
    return touchstone_table(text, path.name, notices) or TextTable(
        text, code_page, options, notices
    )


def _open_sheet(raw: bytes, options: Options, notices: list[str]) -> Table:
    return TextTable(sheet_as_text(raw, options, notices), None, options, notices, is_sheet=True)


def _open_archive(raw: bytes, options: Options, notices: list[str]) -> Table:
    with damage_explained(".npz or .xlsx"):
        archive = zipfile.ZipFile(io.BytesIO(raw))
    # No member unpacks to more than it declares.
    require_within_limits(size=sum(member.file_size for member in archive.infolist()))
    members = archive.namelist()
    if any(re.fullmatch(r"xl/workbook\d*\.xml", member) for member in members):
        return _open_sheet(raw, options, notices)
    if any(member.endswith(".npy") for member in members):
        return variable_table(npz_variables(archive), notices)
    raise ValueError(
        "It is an archive, but neither an .xlsx workbook nor a .npz file. Unpack it, or save the "
        "table as .xlsx or CSV."
    )


def _contents(path: Path) -> bytes:
    try:
        require_within_limits(size=path.stat().st_size)
        if not path.is_file():
            raise ValueError("It is a folder or a device. Give the path of a file.")
        raw = path.read_bytes()
    except OSError as error:
        raise ValueError(f"It cannot be opened ({error.strerror}). Check the path.") from None
    if not raw:
        raise ValueError("It is empty. Save or export it again.")
    return raw


def _is_mat(raw: bytes, name: str) -> bool:
    """By its contents, since `save -ascii` writes text under the name .mat."""
    # Version 4 has no signature, but starts with a small 32-bit number.
    is_version_4 = name.lower().endswith(".mat") and b"\0\0" in raw[:4]
    return is_version_4 or (raw.startswith(b"MATLAB") and b"MAT-file" in raw[:24])
