"""The libraries that read other formats: importing them late, and wording their failures."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from jaxbcd._files.limits import TooLarge
from jaxbcd._files.table import quoted

_EXTRAS = {
    "pandas": "files",
    "openpyxl": "excel",
    "h5py": "hdf5",
    "pyarrow": "parquet",
    "pyuff": "uff",
}


def library(module: str, purpose: str) -> Any:
    package = module.partition(".")[0]
    try:
        importlib.import_module(package)
        return importlib.import_module(module)
    except ImportError:
        raise ImportError(
            f"Reading {purpose} needs {package}. Install it with pip install {package}, or with "
            f'pip install ".[{_EXTRAS[package]}]" in the folder of jaxbcd.'
        ) from None


@contextmanager
def damage_explained(kind: str) -> Iterator[None]:
    try:
        yield
    except TooLarge:
        raise
    # The readers raise a dozen unrelated types for a file that is cut short or corrupt.
    except Exception as error:
        raise ValueError(
            f"It is a damaged {kind} file ({quoted(str(error))}). Save or copy it again."
        ) from error
