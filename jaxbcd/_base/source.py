"""Identifying the source that this process imported, so that stored programs can be keyed by it.

Modules are imported when they are first used. If the files change under a running process, it may
hold a mixture of old and new code that no digest describes. So the files' sizes and times are noted
when the package is imported, and there is a digest only for as long as they stay the same.
"""

import functools
import hashlib
import os

_PACKAGE = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))
_FILES = sorted(
    os.path.join(folder, name)
    for folder, _, names in os.walk(_PACKAGE)
    for name in names
    if name.endswith(".py")
)


def _sizes_and_times() -> list[tuple[int, int, int]] | None:
    try:
        return [(file.st_size, file.st_mtime_ns, file.st_ctime_ns) for file in map(os.stat, _FILES)]
    except OSError:
        return None


_AT_IMPORT = _sizes_and_times()


def imported_source() -> str | None:
    """The SHA-256 of the imported source. None if the files have changed since, or are missing."""
    try:
        digest = _digest()
    except OSError:
        return None
    # Checked after the files were read, so that a change during the reading is seen too.
    return digest if _AT_IMPORT and _sizes_and_times() == _AT_IMPORT else None


@functools.cache
def _digest() -> str:
    digest = hashlib.sha256()
    for path in _FILES:
        with open(path, "rb") as file:
            digest.update(file.read())
    return digest.hexdigest()
