"""Writing a file so that it is whole or absent, never half written."""

import os
import shutil
import uuid
from pathlib import Path


def write_atomically(path: Path, content: bytes, mode: int = 0o666) -> None:
    """Replace `path` in one step. A link is followed; permissions are kept, or else `mode`."""
    target = path.resolve()
    if not target.parent.is_dir() or target.is_dir():
        fault = "is a folder" if target.is_dir() else "is in a folder that does not exist"
        raise ValueError(f"{path} {fault}. Name a file in an existing folder.")
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
