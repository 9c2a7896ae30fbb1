"""The libraries that are extras. They are slow to import, so that waits until they are needed."""

from importlib import import_module
from types import ModuleType


def extra(module: str, title: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(f"This needs {title}. Install it with: pip install {module}") from error
