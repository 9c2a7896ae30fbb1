"""The libraries that are extras. They are slow to import, so that waits until they are needed."""

from importlib import import_module
from typing import Any

_EXTRA_OF = {
    "matplotlib": "plot",
    "pandas": "files",
    "openpyxl": "excel",
    "xlrd": "excel",
    "nptdms": "tdms",
    "pyulog": "ulog",
    "h5py": "hdf5",
    "pyarrow": "parquet",
    "pyuff": "uff",
    "control": "control",
}


def extra(module: str, purpose: str) -> Any:
    """The module, or an error that says what it was needed for and how to install it."""
    package = module.partition(".")[0]
    try:
        import_module(package)
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {package}. Install it with pip install {package}, or with "
            f'pip install ".[{_EXTRA_OF[package]}]" in the folder of jaxbcd.'
        ) from error
