"""The two kinds of function: programs that XLA compiles, and drivers that call them.

Under a transform both are plain `jax.jit`, and the user's program takes them in whole. Outside
one, a driver runs in Python on NumPy arrays, so only its programs compile, each once.
"""

import functools
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, Generic, NamedTuple, ParamSpec, TypeVar, cast

import jax
import numpy as np
from jax.stages import Compiled

from jaxbcd._base.arrays import is_traced, on_device, on_host
from jaxbcd._base.batching import on_auto_axes, on_mesh_of
from jaxbcd._base.executables import begin, finished

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")
Function = TypeVar("Function", bound=Callable[..., Any])

_NEW_GENERATOR = "xla_cpu_use_fusion_emitters"
_SETTINGS: dict[str, Any] = {
    # Where XLA still has its older CPU code generator, that one compiles a fit in half the time.
    _NEW_GENERATOR: False,
    # Programs compile side by side, and each further part has a fixed cost.
    "xla_cpu_parallel_codegen_split_count": 2,
}
# When every core has a fit of its own, sharing out small operations only costs time.
_ONE_CORE: dict[str, Any] = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
# A process can map only so many executables, so the oldest are let go.
_MOST_EXECUTABLES = 400
_MOST_COUNTED = 10_000
# By the second count, a driver has spent about as long in Python as it takes to compile whole.
_CALLS_TO_COMPILE, _CALLS_TO_SWITCH = 320, 800


class Program(Generic[Arguments, Output]):
    """A function that is compiled once for each shape of its arguments. See `compiled`."""

    def __init__(
        self,
        function: Callable[Arguments, Output],
        static: tuple[int, ...],
        settings: dict[str, Any],
        to_host: bool,
        staging: Callable[..., Any] = on_auto_axes,
    ) -> None:
        self._staging = staging
        functools.update_wrapper(self, function)
        self._name = f"{function.__module__}.{function.__qualname__}"
        self._jitted = jax.jit(function, static_argnums=static)
        self._static, self._settings, self._to_host = static, settings, to_host

    def __call__(self, *arguments: Arguments.args, **_: Arguments.kwargs) -> Output:
        future, numbers = self._executable(arguments)
        if future is not None:
            output = finished(future)(*numbers)
        else:
            output = self._staging(functools.partial(self._with_numbers, arguments), *numbers)
        return cast(Output, on_host(output) if self._to_host else output)

    def anticipate(self, *arguments: Arguments.args, **_: Arguments.kwargs) -> None:
        """Begin to compile for arguments of these shapes, while the caller goes on."""
        self._executable(arguments)

    def zeros(self, *arguments: Arguments.args, **_: Arguments.kwargs) -> Output:
        """What it would return, as zeros: the first state of a loop that calls it."""
        future, numbers = self._executable(arguments)
        if future is not None:
            return cast(Output, jax.tree.map(_zeros(np), finished(future).out_info))
        shapes = jax.eval_shape(functools.partial(self._with_numbers, arguments), *numbers)
        return cast(Output, jax.tree.map(_zeros(jax.numpy), shapes))

    def count_call(self, *arguments: Arguments.args, **_: Arguments.kwargs) -> int | None:
        """How often it has been told of arguments of these shapes; None under a transform."""
        context, key, _numbers = self._signature(arguments)
        if context is None or key is None:
            return None
        if len(context.calls) > _MOST_COUNTED:
            context.calls.clear()
        context.calls[key] += 1
        return context.calls[key]

    def _with_numbers(self, arguments: tuple[Any, ...], *numbers: Any) -> Any:
        given = iter(numbers)
        return self._jitted(
            *(a if i in self._static else next(given) for i, a in enumerate(arguments))
        )

    def _executable(self, arguments: tuple[Any, ...]) -> tuple[Future[Compiled] | None, list[Any]]:
        """None under a transform; and the arguments that are not static."""
        context, key, numbers = self._signature(arguments)
        if context is None or key is None:
            return None, numbers
        known = context.executables
        if (future := known.get(key)) is None or (future.done() and future.exception()):
            if len(known) >= _MOST_EXECUTABLES:
                known.pop(next(iter(known)), None)
            settings = dict(item for item in self._settings.items() if _is_known(*item))
            if any(map(_needs_vector_code, jax.tree.leaves(numbers, _needs_vector_code))):
                settings.pop(_NEW_GENERATOR, None)
            lower = functools.partial(self._jitted.lower, *arguments)
            future = known[key] = begin(lower, settings, key.description())
        return future, numbers

    def _signature(
        self, arguments: tuple[Any, ...]
    ) -> tuple["_Context | None", "_Signature | None", list[Any]]:
        numbers = [value for place, value in enumerate(arguments) if place not in self._static]
        leaves, tree = jax.tree.flatten(numbers)
        if (context := _outermost_context(leaves)) is None:
            return None, None, numbers
        places = tuple(leaf.sharding for leaf in leaves if getattr(leaf, "committed", False))
        statics = tuple(arguments[place] for place in self._static)
        return (
            context,
            _Signature(self._name, statics, tree, tuple(map(_kind, leaves)), places),
            numbers,
        )


def _zeros(xp: Any) -> Callable[[Any], Any]:
    return lambda leaf: xp.zeros(leaf.shape, leaf.dtype)


def _needs_vector_code(node: Any) -> bool:
    """An argument can ask for the newer generator, which is slow to compile but vectorises more."""
    return getattr(node, "needs_vector_code", False)


def compiled(
    *static_argnums: int, to_host: bool = False, on_one_core: bool = False
) -> Callable[[Callable[Arguments, Output]], Program[Arguments, Output]]:
    """Like `jax.jit`, for positional arguments, with the settings that suit this work on a CPU.

    Args:
        static_argnums: The arguments that are not numbers.
        to_host: Outside a transform, return NumPy arrays, as a driver needs.
        on_one_core: Other threads have the other cores.
    """
    settings = _SETTINGS | (_ONE_CORE if on_one_core else {})
    return lambda function: Program(function, static_argnums, settings, to_host)


def driver(*static_argnums: int, shards_itself: bool = False) -> Callable[[Function], Function]:
    """For a function written with `namespace` and `control`. It takes and returns JAX arrays.

    Python adds milliseconds to each call. So one that is called very often with the same shapes is
    compiled whole, on another thread. Counts decide when, so that a script always rounds alike.
    One that `shards_itself` sees a mesh's Explicit axes; see `batching.py`.
    """

    def decorate(function: Function) -> Function:
        whole = Program(
            function,
            static_argnums,
            _SETTINGS,
            False,
            on_mesh_of if shards_itself else on_auto_axes,
        )

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            calls = whole.count_call(*arguments)
            if calls is None or calls >= _CALLS_TO_SWITCH:
                return whole(*arguments)
            if calls == _CALLS_TO_COMPILE:
                whole.anticipate(*arguments)
            numbers = (a if i in static_argnums else on_host(a) for i, a in enumerate(arguments))
            # As in JAX, overflow and NaN are values, which a status reports.
            with np.errstate(all="ignore"):
                return on_device(function(*numbers))

        return cast(Function, call)

    return decorate


def is_staged(*values: Any) -> bool:
    """Whether programs on these would give tracers. Under an outer `jit` they do on constants."""
    return is_traced(values) or is_traced(_context(0)[1])


class _Signature(NamedTuple):
    name: str
    statics: tuple[Any, ...]
    tree: Any
    shapes: tuple[Any, ...]
    places: tuple[Any, ...]

    def description(self) -> str | None:
        """The same in another process; or None if it holds a user's function, or chosen devices."""
        text = repr(self)
        return None if " at 0x" in text or "Mesh(" in text or self.places else text


def _kind(leaf: Any) -> tuple[Any, ...]:
    """What `jax.typeof` says, in a tenth of its time for an array."""
    if not isinstance(leaf, np.ndarray | np.generic | jax.Array):
        leaf = jax.typeof(leaf)
    return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)


@jax.tree_util.register_static
class _Context:
    """What is known under one set of JAX's settings."""

    def __init__(self) -> None:
        self.executables: dict[_Signature, Future[Compiled]] = {}
        self.calls: Counter[_Signature] = Counter()


@jax.jit
def _context(number: Any) -> tuple[_Context, Any]:
    """JAX traces this once for each set of its settings, and forgets it in `clear_caches`."""
    return _Context(), -number


def _outermost_context(leaves: list[Any]) -> _Context | None:
    disabled = jax.config.jax_disable_jit  # type: ignore[attr-defined]
    if disabled or any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        return None
    context, probe = _context(0)
    return None if isinstance(probe, jax.core.Tracer) else context


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    """Settings come and go between releases of XLA, so each is tried on an empty program."""
    if jax.default_backend() != "cpu":
        return False
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
