"""Writing a file so that it is whole or absent, never half written."""

import os
import shutil
import uuid
from pathlib import Path


def write_atomically(path: Path, content: bytes) -> None:
    """Replace `path` in one step. A link is followed, and permissions are kept."""
    target = path.resolve()
    if not target.parent.is_dir() or target.is_dir():
        fault = "is a folder" if target.is_dir() else "is in a folder that does not exist"
        raise ValueError(f"{path} {fault}. Name a file in an existing folder.")
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
