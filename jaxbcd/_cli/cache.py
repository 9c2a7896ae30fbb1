"""Keeping compiled programs from one run to the next."""

import os
import sys
from pathlib import Path

import jax


def keep_compilations() -> None:
    """Point JAX's persistent cache at the user's folder. Without one, runs are only slower."""
    try:
        folder = _folder()
        if folder is None:
            return
        # Whoever can write here can have code run, so the folder is the user's alone.
        folder.mkdir(0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _folder() -> Path | None:
    for name in ("JAXBCD_CACHE_DIR", "JAX_COMPILATION_CACHE_DIR"):
        if name in os.environ:
            return Path(os.environ[name]).expanduser() if os.environ[name] else None
    variable, default = {
        "win32": ("LOCALAPPDATA", "AppData/Local"),
        "darwin": ("XDG_CACHE_HOME", "Library/Caches"),
    }.get(sys.platform, ("XDG_CACHE_HOME", ".cache"))
    base = Path(os.environ.get(variable, ""))
    return (base if base.is_absolute() else Path.home() / default) / "jaxbcd"
