"""Compiled programs, kept on disk from one process to the next.

An entry is machine code that will be run, so it is read only from a folder that nobody else can
write to. A failure here is never an error: the program is compiled again.
"""

import contextlib
import functools
import hashlib
import os
import platform
import re
import sys
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

from jaxbcd._base.arrays import as_count
from jaxbcd._base.atomic import write_atomically
from jaxbcd._base.source import imported_source

# An entry is this line, the SHA-256 of its name and its content, and then the content.
_HEADER = b"jaxbcd program 1\n"
_ENTRY = re.compile(r"[0-9a-f]{64}\.program")
_TEMPORARY = re.compile(r"\.[0-9a-f]{32}\.part")
# A write takes under a second, so a temporary file of this age was left by a process that died.
_ABANDONED_SECONDS = 3600
_MOST_BYTES = 2**29


@dataclass(frozen=True)
class Store:
    """A folder of compiled programs. Above `most_bytes`, the least recently used are deleted.

    It is neither read nor written once the package's files differ from those that were imported.
    """

    folder: Path
    most_bytes: int

    def read(self, description: str) -> bytes | None:
        """The content last written under this description, unless it is missing or damaged."""
        if (path := self._path(description)) is None:
            return None
        try:
            if not _is_private(self.folder) or not _only_user_can_write(path.lstat()):
                return None
            entry = path.read_bytes()
        except OSError:
            return None
        content = entry[len(_HEADER) + hashlib.sha256().digest_size :]
        if entry != _with_checksum(path, content):
            return None
        with contextlib.suppress(OSError):
            os.utime(path)
        return content

    def write(self, description: str, content: bytes) -> None:
        if (path := self._path(description)) is None:
            return
        with contextlib.suppress(OSError, ValueError):
            _make_private_folder(self.folder)
            if _is_private(self.folder):
                # An existing entry is damaged or not ours. Do not follow its link or copy its mode.
                path.unlink(missing_ok=True)
                write_atomically(path, _with_checksum(path, content), mode=0o600)
                self._trim()

    def _path(self, description: str) -> Path | None:
        if (source := imported_source()) is None:
            return None
        name = hashlib.sha256((source + _environment() + description).encode()).hexdigest()
        return self.folder / f"{name}.program"

    def _trim(self) -> None:
        entries, abandoned = [], time.time() - _ABANDONED_SECONDS
        for path in self.folder.iterdir():
            # Another process may be trimming too.
            with contextlib.suppress(FileNotFoundError):
                status = path.lstat()
                if _ENTRY.fullmatch(path.name):
                    entries.append((status.st_mtime_ns, status.st_size, path))
                elif _TEMPORARY.fullmatch(path.name) and status.st_mtime < abandoned:
                    path.unlink()
        free_bytes = self.most_bytes
        for _, size, path in sorted(entries, reverse=True):
            if size <= free_bytes:
                free_bytes -= size
            else:
                path.unlink(missing_ok=True)


_chosen: list[Store | None] = []


def keep_compilations(
    folder: str | os.PathLike[str] | bool = True, *, max_bytes: int = _MOST_BYTES
) -> Path | None:
    """Keep what is compiled from now on, so that later processes start in a second or two.

    Setting the environment variable `JAXBCD_CACHE_DIR` does the same.

    Args:
        folder: A local folder that only you can write to. True is `JAXBCD_CACHE_DIR` if that is
            set, and otherwise `jaxbcd` in your cache folder. False keeps nothing.
        max_bytes: The size above which the least recently used programs are deleted.

    Returns:
        The folder, or None if nothing is kept. One that cannot be used gives a warning.
    """
    most = as_count("max_bytes", max_bytes, 1)
    if not isinstance(folder, str | os.PathLike | bool):
        raise ValueError(f"folder is {folder!r}. Pass a path, True for the usual one, or False.")
    wanted = _default_folder() if folder is True else os.fspath(folder or "")
    store = _open_store(wanted, most) if wanted else None
    _chosen[:] = [store]
    return store.folder if store else None


def current_store() -> Store | None:
    """The store that `keep_compilations` chose, or else that of `JAXBCD_CACHE_DIR`, if any."""
    if not _chosen:
        keep_compilations("JAXBCD_CACHE_DIR" in os.environ)
    return _chosen[0]


def _open_store(name: str, most_bytes: int) -> Store | None:
    try:
        if _is_url(name):
            raise OSError("it is not a local folder")
        folder = Path(name).expanduser().resolve()
        _make_private_folder(folder)
        if not _is_private(folder):
            raise OSError("other users can write to it or to a folder above it")
    except (OSError, RuntimeError) as error:
        warnings.warn(
            f"Compiled programs are not kept in {name}: {getattr(error, 'strerror', 0) or error}. "
            "Set JAXBCD_CACHE_DIR to a folder that is yours alone, or to nothing.",
            stacklevel=3,
        )
        return None
    return Store(folder, most_bytes)


def _default_folder() -> str:
    if "JAXBCD_CACHE_DIR" in os.environ:
        return os.environ["JAXBCD_CACHE_DIR"]
    # JAX also accepts a URL here, such as gs://bucket, which cannot serve as a store.
    jax_folder = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if jax_folder is not None and not _is_url(jax_folder):
        return jax_folder
    variable, default = {
        "win32": ("LOCALAPPDATA", "AppData/Local"),
        "darwin": ("XDG_CACHE_HOME", "Library/Caches"),
    }.get(sys.platform, ("XDG_CACHE_HOME", ".cache"))
    base = os.environ.get(variable, "")
    return os.path.join(base if os.path.isabs(base) else f"~/{default}", "jaxbcd")


def _is_url(name: str) -> bool:
    return re.match(r"[A-Za-z][\w+.-]+://", name) is not None


def _make_private_folder(folder: Path) -> None:
    """Create it and its parents for this user alone. `mkdir(parents=True)` would use the umask."""
    for step in (*reversed(folder.parents), folder):
        if not step.is_dir():
            step.mkdir(0o700, exist_ok=True)


def _is_private(folder: Path) -> bool:
    """Whether others can neither write to the folder nor put another in its place."""
    if sys.platform == "win32":
        return True
    above = (parent.stat() for parent in folder.parents)
    sticky, by_anyone = 0o1000, 0o002
    return _only_user_can_write(folder.stat()) and all(
        status.st_uid in (0, os.geteuid())
        and (status.st_mode & sticky or not status.st_mode & by_anyone)
        for status in above
    )


def _only_user_can_write(status: os.stat_result) -> bool:
    return sys.platform == "win32" or (status.st_uid == os.geteuid() and not status.st_mode & 0o022)


def _with_checksum(path: Path, content: bytes) -> bytes:
    return _HEADER + hashlib.sha256(path.name.encode() + content).digest() + content


@functools.cache
def _environment() -> str:
    """The library versions, devices, processor and XLA flags that compiled code depends on."""
    import jax
    import jaxlib
    import numpy

    versions = [sys.version, *(library.__version__ for library in (jax, jaxlib, numpy))]
    devices = [(device.client.platform_version, device.device_kind) for device in jax.devices()]
    return repr((versions, devices, _processor(), os.environ.get("XLA_FLAGS")))


def _processor() -> list[str]:
    """Its model and instruction sets where the system lists them, and else the machine's name."""
    try:
        first = Path("/proc/cpuinfo").read_text().split("\n\n")[0]
    except OSError:
        return [platform.machine(), platform.processor(), platform.node()]
    return re.findall(r"^(?:model name|flags|Features|CPU part|isa|cpu)\s*:.*", first, re.MULTILINE)
