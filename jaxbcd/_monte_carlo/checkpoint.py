"""A folder that keeps finished runs: `study.json`, and files `runs-*.npz` that never change."""

import io
import json
import math
import os
import time
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxbcd._base.atomic import write_atomically
from jaxbcd._monte_carlo.batch import Outcome
from jaxbcd._monte_carlo.ledger import Entry

# Raise this when the files change, or the random numbers that a key gives.
_FORMAT = 1
# What a label that lacks an entry is taken to say.
_DEFAULTS = {
    "jax_threefry_partitionable": True,
    "drift": False,
    "robust": False,
    "stable": True,
    "use_reference": False,
}
_SECONDS_BETWEEN_WRITES = 5.0


class Checkpoint:
    """Opens the folder for the study with this description, or refuses it."""

    def __init__(self, folder: str | os.PathLike[str], description: dict[str, Any]) -> None:
        if not isinstance(folder, str | os.PathLike):
            raise ValueError(f"checkpoint is {folder!r}. Pass the path of a folder.")
        self._folder = Path(folder)
        self._unsaved: list[Entry] = []
        self._last_write = -math.inf
        label = self._folder / "study.json"
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            if not label.exists() and not self._files():
                content = {"format": _FORMAT, "study": description}
                write_atomically(label, json.dumps(content, indent=1).encode())
        except OSError as error:
            raise ValueError(
                f"The checkpoint {folder} cannot be written ({error}). Pass another folder."
            ) from None
        _require_same(label, description)

    def entries(self) -> Iterator[Entry]:
        """The runs that the folder holds."""
        for path in self._files():
            try:
                with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
                    outcome = Outcome(*(arrays[name] for name in Outcome._fields))
                    entry = Entry(arrays["row"], arrays["run"], outcome)
            except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
                raise ValueError(
                    f"{path} is damaged ({error}). Delete it, and its runs will be made again."
                ) from None
            yield entry

    def add(self, entry: Entry) -> None:
        self._unsaved.append(entry)
        if time.monotonic() - self._last_write > _SECONDS_BETWEEN_WRITES:
            self.flush()

    def flush(self) -> None:
        if not self._unsaved:
            return
        row, run, outcome = jax.tree.map(lambda *parts: np.concatenate(parts), *self._unsaved)
        content = io.BytesIO()
        np.savez(content, row=row, run=run, **outcome._asdict())
        write_atomically(self._folder / f"runs-{uuid.uuid4().hex}.npz", content.getvalue())
        self._unsaved, self._last_write = [], time.monotonic()

    def _files(self) -> list[Path]:
        return sorted(self._folder.glob("runs-*.npz"))


def _require_same(label: Path, description: dict[str, Any]) -> None:
    try:
        stored = json.loads(label.read_bytes())
        version = stored["format"]
        study = _DEFAULTS | dict(stored["study"]) if version == _FORMAT else {}
    except (OSError, ValueError, KeyError, TypeError):
        raise ValueError(
            f"{label} is missing or damaged, so the study that this checkpoint belongs to is "
            "unknown. Pass another folder."
        ) from None
    if version != _FORMAT:
        raise ValueError(
            f"The checkpoint {label.parent} has format {version}, and this jaxbcd reads format "
            f"{_FORMAT}. Use the version that wrote it, or pass another folder."
        )
    if names := [name for name, value in description.items() if study.get(name) != value]:
        raise ValueError(
            f"The checkpoint {label.parent} is of another study, which differs in "
            f"{', '.join(names)}. Use the same arguments and settings, or another folder."
        )
