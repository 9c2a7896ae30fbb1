"""Dealing batches to hosts and threads."""

from collections import deque
from collections.abc import Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Bool, Int

from jaxbcd._base.cores import core_count, retain_freed_memory
from jaxbcd._monte_carlo.batch import Outcome, run_batch
from jaxbcd._monte_carlo.capacity import runs_per_device
from jaxbcd._monte_carlo.design import Design, is_partitionable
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
    """Make the runs. Threads compile the lengths side by side, and then keep each core busy."""
    lengths, x64 = design.lengths, jax.config.read("jax_enable_x64")
    partitionable = is_partitionable()
    on_cpu = mesh.devices.flat[0].platform == "cpu"
    workers = -(-core_count() // mesh.size) if on_cpu else 2
    rows = sorted(range(len(share)), key=lambda row: -design.sizes[row])
    rows = [row for row in rows if len(share[row])]
    # Asked once: free memory changes as batches run, and each new shape would compile.
    fitting = runs_per_device(design, list(mesh.devices.flat), max(map(len, share)), workers)

    def capacity(row: int) -> int:
        each = fitting[design.sizes[row]]
        return mesh.size * (each if batch_size is None else -(-batch_size // mesh.size))

    def run(row: int, indices: np.ndarray, after: Future | None = None) -> Entry:
        if after is not None:
            after.result()
        places = np.full(capacity(row), -1, np.int32)
        # Dealt like cards, so that a batch that is not full still loads all devices.
        dealt = np.arange(len(places)).reshape(mesh.size, -1).T.ravel()[: len(indices)]
        places[dealt] = indices
        # A setting made with a context manager holds only in the caller's thread.
        with jax.enable_x64(x64), jax.threefry_partitionable(partitionable):
            outcome = run_batch(design, mesh, design.sizes[row], design.key, places)
        kept = Outcome(*(np.asarray(part)[dealt] for part in outcome))
        return Entry(np.full(len(indices), row), indices, kept)

    retain_freed_memory()
    pool = ThreadPoolExecutor(workers, "jaxbcd")
    try:
        # An empty batch compiles a length once, where several threads would each compile it.
        examples = {lengths[design.sizes[row]]: row for row in rows}
        ready = {n: pool.submit(run, row, share[row][:0]) for n, row in examples.items()}
        queue: deque[Future[Entry]] = deque()
        for row in rows:
            step = min(batch_size or capacity(row), -(-sum(map(len, share)) // workers))
            for first in range(0, len(share[row]), step):
                indices = share[row][first : first + step]
                queue.append(pool.submit(run, row, indices, ready[lengths[design.sizes[row]]]))
                while queue and (queue[0].done() or len(queue) > 64 * workers):
                    yield queue.popleft().result()
        while queue:
            yield queue.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
