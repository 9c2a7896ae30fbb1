"""Work on plain threads. A pool would refuse work from a thread that outlives the main one."""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable
from queue import SimpleQueue
from typing import Any, TypeVar

import jax

Item = TypeVar("Item")
Value = TypeVar("Value")


def core_count() -> int:
    """The number of cores that this process may use."""
    if sys.platform == "linux":
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def is_partitionable() -> bool:
    """JAX's `jax_threefry_partitionable` in this thread. It changes what a key draws."""
    return bool(jax.threefry_partitionable.value)


def started(work: Callable[[], None], name: str) -> threading.Thread | None:
    """None if no thread can start: some releases of Python start none once the main one ends."""
    thread = threading.Thread(target=work, name=name, daemon=False)
    try:
        thread.start()
    except RuntimeError:
        return None
    return thread


def on_threads(
    work: Callable[[Item], Value], items: Iterable[Item], count: int
) -> Generator[Value, None, None]:
    """`work` of each item, begun in order on `count` threads, and yielded as it is finished.

    An error, or closing the generator, drops the items that are not yet begun.
    """
    pending = deque(items)
    finished: SimpleQueue[tuple[Any, BaseException | None]] = SimpleQueue()
    # A setting made with a context manager holds only in the caller's thread.
    x64, partitionable = jax.config.read("jax_enable_x64"), is_partitionable()

    def run() -> None:
        with jax.enable_x64(x64), jax.threefry_partitionable(partitionable):
            for item in _taken_from(pending):
                try:
                    finished.put((work(item), None))
                except BaseException as error:
                    pending.clear()
                    finished.put((None, error))

    total = len(pending)
    threads = [thread for _ in range(min(count, total)) if (thread := started(run, "jaxbcd"))]
    if not threads:
        yield from map(work, pending)
        return
    try:
        for _ in range(total):
            value, error = finished.get()
            if error is not None:
                raise error
            yield value
    finally:
        pending.clear()
        for thread in threads:
            thread.join()


def _taken_from(pending: deque[Item]) -> Generator[Item, None, None]:
    while True:
        try:
            item = pending.popleft()
        except IndexError:
            return
        yield item
