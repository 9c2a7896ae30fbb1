"""Dealing batches to hosts and threads."""

import threading
from collections.abc import Generator, Sequence
from contextlib import closing
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Bool, Int

from jaxbcd._base.cores import retain_freed_memory
from jaxbcd._base.threads import core_count, on_threads
from jaxbcd._monte_carlo.batch import Outcome, run_batch
from jaxbcd._monte_carlo.capacity import runs_per_device
from jaxbcd._monte_carlo.design import Design
from jaxbcd._monte_carlo.ledger import Entry


def as_mesh(devices: Sequence[Any] | None) -> Mesh:
    """The devices of this host that share each batch."""
    if devices is None:
        devices = jax.local_devices()
    listed = list(devices) if isinstance(devices, list | tuple | np.ndarray) else []
    local = all(getattr(one, "process_index", None) == jax.process_index() for one in listed)
    if not listed or not local or len(set(listed)) < len(listed):
        raise ValueError(f"devices is {devices!r}. List some of jax.local_devices(), each once.")
    return Mesh(np.array(listed), ("runs",))


def own_share(pending: Bool[np.ndarray, "sizes runs"]) -> list[Int[np.ndarray, " _"]]:
    """For each size, the indices of the runs that this host is to make."""
    return [np.flatnonzero(row)[jax.process_index() :: jax.process_count()] for row in pending]


def finished_batches(
    design: Design, mesh: Mesh, share: list[np.ndarray], batch_size: int | None
) -> Generator[Entry, None, None]:
    """Make the runs, with a thread to keep each core busy."""
    on_cpu = mesh.devices.flat[0].platform == "cpu"
    workers = -(-core_count() // mesh.size) if on_cpu else 2
    rows = sorted(range(len(share)), key=lambda row: -design.sizes[row])
    rows = [row for row in rows if len(share[row])]
    # Asked once: free memory changes as batches run, and each new shape would compile.
    fitting = runs_per_device(design, list(mesh.devices.flat), max(map(len, share)), workers)

    def capacity(row: int) -> int:
        each = fitting[design.sizes[row]]
        return mesh.size * (each if batch_size is None else -(-batch_size // mesh.size))

    def run(row: int, indices: np.ndarray) -> Entry:
        places = np.full(capacity(row), -1, np.int32)
        # Dealt like cards, so that a batch that is not full still loads all devices.
        dealt = np.arange(len(places)).reshape(mesh.size, -1).T.ravel()[: len(indices)]
        places[dealt] = indices
        outcome = run_batch(design, mesh, design.sizes[row], design.key, places)
        kept = Outcome(*(np.asarray(part)[dealt] for part in outcome))
        return Entry(np.full(len(indices), row), indices, kept)

    # An empty batch compiles a length once, where several threads would each compile it.
    first_rows = {design.lengths[design.sizes[row]]: row for row in reversed(rows)}
    locks, compiled = {length: threading.Lock() for length in first_rows}, set()

    def work(batch: tuple[int, np.ndarray]) -> Entry | None:
        row, indices = batch
        with locks[length := design.lengths[design.sizes[row]]]:
            if length not in compiled:
                run(row, indices[:0])
                compiled.add(length)
        return run(row, indices) if len(indices) else None

    # Lengths compile a little ahead of their use, while other threads still have runs to make.
    ahead = [(row, share[row][:0]) for row in rows if row in first_rows.values()]
    batches, ahead = ahead[: workers - 1], ahead[workers - 1 :]
    for row in rows:
        if ahead and row in first_rows.values():
            batches.append(ahead.pop(0))
        step = min(batch_size or capacity(row), -(-sum(map(len, share)) // workers))
        batches += [(row, share[row][at : at + step]) for at in range(0, len(share[row]), step)]
    retain_freed_memory()
    with closing(on_threads(work, batches, workers)) as entries:
        yield from (entry for entry in entries if entry is not None)
