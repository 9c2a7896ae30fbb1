"""Making executables on other threads: from the store if they are there, and else by compiling."""

import contextlib
import functools
import gc
import pickle
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered

from jaxbcd._base.store import Store, current_store

_MESSAGE = "jaxbcd: compiling ..."
_CACHE_OF_JAX = ("jax_enable_compilation_cache", "jax_compilation_cache_dir")
_POOL = ThreadPoolExecutor(thread_name_prefix="jaxbcd-compile")
_silenced: list[None] = []


def begin(
    lower: Callable[[], Lowered], settings: dict[str, Any], description: str | None
) -> Future[Compiled]:
    """Start on an executable. It is stored only if it has a `description` that identifies it.

    JAX's settings belong to a thread, so tracing stays on the caller's.
    """
    store = current_store() if description else None
    key = f"{description} {settings} {_configuration()}" if store else ""
    if store and (executable := _loaded(store.read(key))):
        ready: Future[Compiled] = Future()
        ready.set_result(executable)
        return ready
    with _showing_work(), _without_collecting_garbage():
        lowered = lower()
    # What comes out of JAX's own cache cannot be serialised again, and is kept there anyway.
    if all(map(jax.config.values.get, _CACHE_OF_JAX)):
        store = None
    return _POOL.submit(_compiled, lowered, settings, store, key)


def finished(future: Future[Compiled]) -> Compiled:
    """Wait. Unlike a compilation on this thread, that can be interrupted."""
    if future.done():
        return future.result()
    with _showing_work():
        return future.result()


@contextlib.contextmanager
def silently() -> Iterator[None]:
    """Do not show that compilation is under way."""
    _silenced.append(None)
    try:
        yield
    finally:
        _silenced.pop()


@contextlib.contextmanager
def _showing_work() -> Iterator[None]:
    shown = not _silenced and hasattr(sys.stderr, "isatty") and sys.stderr.isatty()
    if shown:
        # The cursor goes back to where it was, so that a progress bar keeps its line.
        print(_MESSAGE + "\b" * len(_MESSAGE), end="", file=sys.stderr, flush=True)
    try:
        yield
    finally:
        if shown:
            print(" " * len(_MESSAGE) + "\b" * len(_MESSAGE), end="", file=sys.stderr, flush=True)


@contextlib.contextmanager
def _without_collecting_garbage() -> Iterator[None]:
    """Tracing makes many objects that stay alive, and the collector would keep searching them."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _compiled(
    lowered: Lowered, settings: dict[str, Any], store: Store | None, key: str
) -> Compiled:
    executable = lowered.compile(settings)
    if store:
        # Not every backend and program can be serialised.
        with contextlib.suppress(ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
            store.write(key, pickle.dumps(serialize_executable.serialize(executable)))
    return executable


def _loaded(content: bytes | None) -> Compiled | None:
    if content is None:
        return None
    _link_lapack()
    try:
        parts, devices = pickle.loads(content), jax.local_devices()[:1]
        return serialize_executable.deserialize_and_load(
            parts[0], parts[1], parts[2], None, devices
        )
    except Exception:
        # However an entry fails, compiling replaces it.
        return None


@functools.cache
def _link_lapack() -> None:
    """JAX links LAPACK when it first lowers a factorisation, which a stored program skips."""
    jax.jit(jnp.linalg.slogdet).lower(np.eye(4, dtype=np.float32))


def _configuration() -> list[tuple[str, Any]]:
    """JAX's settings, but for those that say where things are kept and what is logged."""
    settings = jax.config.values.items()
    return sorted(item for item in settings if "cache" not in item[0] and "log" not in item[0])
