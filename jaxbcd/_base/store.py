"""Compiled programs, kept on disk from one process to the next.

An entry is machine code that will be run, so it is read only from a folder that nobody else can
write to. Whatever goes wrong here costs a compilation and nothing more.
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

# An entry is this line, the SHA-256 of its name and its content, and then the content.
_HEADER = b"jaxbcd program 1\n"
_ENTRY = re.compile(r"[0-9a-f]{64}\.program")
_DRAFT = re.compile(r"\.[0-9a-f]{32}\.part")
_ABANDONED_SECONDS = 3600
_MOST_BYTES = 2**29


@dataclass(frozen=True)
class Store:
    """A folder of entries, of which the longest unused go first when it outgrows `most_bytes`."""

    folder: Path
    most_bytes: int

    def read(self, description: str) -> bytes | None:
        """The content last written under this description, unless it is missing or damaged."""
        path = self._path(description)
        try:
            if not _is_private(self.folder) or not _is_own(path.lstat()):
                return None
            entry = path.read_bytes()
        except OSError:
            return None
        content = entry[len(_HEADER) + hashlib.sha256().digest_size :]
        if entry != _sealed(path, content):
            return None
        with contextlib.suppress(OSError):
            os.utime(path)
        return content

    def write(self, description: str, content: bytes) -> None:
        path = self._path(description)
        with contextlib.suppress(OSError, ValueError):
            _make(self.folder)
            if _is_private(self.folder):
                # What is there is damaged or not ours, so neither its link nor its mode is kept.
                path.unlink(missing_ok=True)
                write_atomically(path, _sealed(path, content), mode=0o600)
                self._trim()

    def _path(self, description: str) -> Path:
        name = hashlib.sha256((_environment() + description).encode()).hexdigest()
        return self.folder / f"{name}.program"

    def _trim(self) -> None:
        entries, abandoned = [], time.time() - _ABANDONED_SECONDS
        for path in self.folder.iterdir():
            # Another process may be trimming too.
            with contextlib.suppress(FileNotFoundError):
                status = path.lstat()
                if _ENTRY.fullmatch(path.name):
                    entries.append((status.st_mtime_ns, status.st_size, path))
                elif _DRAFT.fullmatch(path.name) and status.st_mtime < abandoned:
                    path.unlink()
        room = self.most_bytes
        for _, size, path in sorted(entries, reverse=True):
            if size <= room:
                room -= size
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
        max_bytes: The size above which the programs that were longest unused are deleted.

    Returns:
        The folder, or None if nothing is kept. One that cannot be used gives a warning.
    """
    most = as_count("max_bytes", max_bytes, 1)
    if not isinstance(folder, str | os.PathLike | bool):
        raise ValueError(f"folder is {folder!r}. Pass a path, True for the usual one, or False.")
    wanted = _usual_folder() if folder is True else os.fspath(folder or "")
    store = _opened(wanted, most) if wanted else None
    _chosen[:] = [store]
    return store.folder if store else None


def current_store() -> Store | None:
    if not _chosen:
        keep_compilations("JAXBCD_CACHE_DIR" in os.environ)
    return _chosen[0]


def _opened(name: str, most_bytes: int) -> Store | None:
    try:
        if _is_address(name):
            raise OSError("it is not a local folder")
        folder = Path(name).expanduser().resolve()
        _make(folder)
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


def _usual_folder() -> str:
    if "JAXBCD_CACHE_DIR" in os.environ:
        return os.environ["JAXBCD_CACHE_DIR"]
    # JAX also takes the address of a bucket here.
    of_jax = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if of_jax is not None and not _is_address(of_jax):
        return of_jax
    variable, default = {
        "win32": ("LOCALAPPDATA", "AppData/Local"),
        "darwin": ("XDG_CACHE_HOME", "Library/Caches"),
    }.get(sys.platform, ("XDG_CACHE_HOME", ".cache"))
    base = os.environ.get(variable, "")
    return os.path.join(base if os.path.isabs(base) else f"~/{default}", "jaxbcd")


def _is_address(name: str) -> bool:
    return re.match(r"[A-Za-z][\w+.-]+://", name) is not None


def _make(folder: Path) -> None:
    """`mkdir(parents=True)` would leave the parents as open as the umask allows."""
    for step in (*reversed(folder.parents), folder):
        if not step.is_dir():
            step.mkdir(0o700, exist_ok=True)


def _is_private(folder: Path) -> bool:
    """Whether others can neither write to the folder nor put another in its place."""
    if sys.platform == "win32":
        return True
    above = (parent.stat() for parent in folder.parents)
    sticky, by_anyone = 0o1000, 0o002
    return _is_own(folder.stat()) and all(
        status.st_uid in (0, os.geteuid())
        and (status.st_mode & sticky or not status.st_mode & by_anyone)
        for status in above
    )


def _is_own(status: os.stat_result) -> bool:
    return sys.platform == "win32" or (status.st_uid == os.geteuid() and not status.st_mode & 0o022)


def _sealed(path: Path, content: bytes) -> bytes:
    return _HEADER + hashlib.sha256(path.name.encode() + content).digest() + content


@functools.cache
def _environment() -> str:
    """What a program depends on beside its arguments: this source, the libraries, the processor."""
    import jax
    import jaxlib
    import numpy

    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes())
    versions = [sys.version, *(library.__version__ for library in (jax, jaxlib, numpy))]
    devices = [(device.client.platform_version, device.device_kind) for device in jax.devices()]
    return repr((source.hexdigest(), versions, devices, _processor(), os.environ.get("XLA_FLAGS")))


def _processor() -> list[str]:
    """Its model and instruction sets where the system lists them, and else the machine's name."""
    try:
        first = Path("/proc/cpuinfo").read_text().split("\n\n")[0]
    except OSError:
        return [platform.machine(), platform.processor(), platform.node()]
    return re.findall(r"^(?:model name|flags|Features|CPU part|isa|cpu)\s*:.*", first, re.MULTILINE)
