"""Getting an executable: loading it from the store, or compiling it on a background thread."""

import contextlib
import functools
import gc
import pickle
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered

from jaxbcd._base.store import Store, current_store
from jaxbcd._base.threads import started

_MESSAGE = "jaxbcd: compiling ..."
_JAX_CACHE_SETTINGS = ("jax_enable_compilation_cache", "jax_compilation_cache_dir")
_silenced: list[None] = []


def begin(
    lower: Callable[[], Lowered], settings: dict[str, Any], description: str | None
) -> Future[Compiled]:
    """Start to load or compile. Only a program with a `description` as its key is stored.

    JAX's settings are local to a thread, so tracing runs on the calling thread.
    """
    store = current_store() if description else None
    key = f"{description} {settings} {_configuration()}" if store else ""
    if store and (executable := _loaded(store.read(key))):
        ready: Future[Compiled] = Future()
        ready.set_result(executable)
        return ready
    with _showing_message(), without_collecting_garbage():
        lowered = lower()
    # An executable from JAX's persistent cache cannot be serialised again, and need not be.
    if all(map(jax.config.values.get, _JAX_CACHE_SETTINGS)):
        store = None
    return _in_background(functools.partial(_compiled, lowered, settings, store, key))


def finished(future: Future[Compiled]) -> Compiled:
    """Wait for the executable. Ctrl-C interrupts this wait, though not XLA's compiler itself."""
    if future.done():
        return future.result()
    with _showing_message():
        return future.result()


@contextlib.contextmanager
def silently() -> Iterator[None]:
    """Do not show that compilation is under way."""
    _silenced.append(None)
    try:
        yield
    finally:
        _silenced.pop()


def _in_background(work: Callable[[], Compiled]) -> Future[Compiled]:
    future: Future[Compiled] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    if not started(run, "jaxbcd-compile"):
        run()
    return future


@contextlib.contextmanager
def _showing_message() -> Iterator[None]:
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
def without_collecting_garbage() -> Iterator[None]:
    """Tracing creates many long-lived objects, which the collector would scan again and again."""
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
        # Whatever is wrong with the entry, the program is compiled again and overwrites it.
        return None


@functools.cache
def _link_lapack() -> None:
    """JAX links LAPACK when it first lowers a factorisation, which a stored program skips."""
    jax.jit(jnp.linalg.slogdet).lower(np.eye(4, dtype=np.float32))


def _configuration() -> list[tuple[str, Any]]:
    """JAX's settings, except those for caching and logging, which do not change a program."""
    settings = jax.config.values.items()
    return sorted(item for item in settings if "cache" not in item[0] and "log" not in item[0])
