"""Two decorators that decide what XLA compiles.

A `compiled` function, or program, is compiled once for each shape of its arguments. A `driver` runs
in Python on NumPy arrays and calls programs, so that a first fit compiles little, and similar fits
share what it compiled. Under `jit`, `vmap` or `grad`, both act as `jax.jit`.
"""

import functools
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, Generic, NamedTuple, ParamSpec, TypeVar, cast

import jax
import numpy as np
from jax.stages import Compiled

from jaxbcd._base.arrays import is_traced, on_device, on_host
from jaxbcd._base.batching import on_auto_axes, on_mesh_of
from jaxbcd._base.executables import begin, finished, without_collecting_garbage

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")
Function = TypeVar("Function", bound=Callable[..., Any])

_NEW_GENERATOR = "xla_cpu_use_fusion_emitters"
_SETTINGS: dict[str, Any] = {
    # Where XLA still has its older CPU code generator, that one compiles a fit in half the time.
    _NEW_GENERATOR: False,
    # XLA splits a program to compile it in parallel. Each part has a fixed cost, and several
    # programs already compile at once, so two parts are enough.
    "xla_cpu_parallel_codegen_split_count": 2,
}
# When each core runs its own fit, spreading small operations over threads only costs time.
_ONE_CORE: dict[str, Any] = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
# Linux allows a process 65,530 memory mappings by default, and each executable takes many. Above
# this count the oldest executable is released.
_MOST_EXECUTABLES = 400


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
            with without_collecting_garbage():
                output = self._staging(functools.partial(self._with_numbers, arguments), *numbers)
        return cast(Output, on_host(output) if self._to_host else output)

    def anticipate(self, *arguments: Arguments.args, **_: Arguments.kwargs) -> None:
        """Start compiling for arguments of these shapes in the background, and return at once."""
        self._executable(arguments)

    def zeros(self, *arguments: Arguments.args, **_: Arguments.kwargs) -> Output:
        """Zeros in the shape of its output, to initialise a loop that calls it."""
        future, numbers = self._executable(arguments)
        if future is not None:
            return cast(Output, jax.tree.map(_zeros(np), finished(future).out_info))
        shapes = jax.eval_shape(functools.partial(self._with_numbers, arguments), *numbers)
        return cast(Output, jax.tree.map(_zeros(jax.numpy), shapes))

    def _with_numbers(self, arguments: tuple[Any, ...], *numbers: Any) -> Any:
        given = iter(numbers)
        return self._jitted(
            *(a if i in self._static else next(given) for i, a in enumerate(arguments))
        )

    def _executable(self, arguments: tuple[Any, ...]) -> tuple[Future[Compiled] | None, list[Any]]:
        """The executable, or None under a transform, and the arguments that are not static."""
        context, key, numbers = self._signature(arguments)
        if context is None or key is None:
            return None, numbers
        executables = context.executables
        if (future := executables.get(key)) is None or (future.done() and future.exception()):
            if len(executables) >= _MOST_EXECUTABLES:
                executables.pop(next(iter(executables)), None)
            settings = dict(item for item in self._settings.items() if _is_supported(*item))
            if any(map(_needs_vector_code, jax.tree.leaves(numbers, _needs_vector_code))):
                settings.pop(_NEW_GENERATOR, None)
            lower = functools.partial(self._jitted.lower, *arguments)
            future = executables[key] = begin(lower, settings, key.description())
        return future, numbers

    def _signature(
        self, arguments: tuple[Any, ...]
    ) -> tuple["_Context | None", "_Signature | None", list[Any]]:
        numbers = [value for place, value in enumerate(arguments) if place not in self._static]
        leaves, tree = jax.tree.flatten(numbers)
        if (context := _untraced_context(leaves)) is None:
            return None, None, numbers
        shardings = tuple(leaf.sharding for leaf in leaves if getattr(leaf, "committed", False))
        statics = tuple(arguments[place] for place in self._static)
        return (
            context,
            _Signature(self._name, statics, tree, tuple(map(_array_type, leaves)), shardings),
            numbers,
        )


def _zeros(xp: Any) -> Callable[[Any], Any]:
    return lambda leaf: xp.zeros(leaf.shape, leaf.dtype)


def _needs_vector_code(node: Any) -> bool:
    """Whether an argument asks for XLA's newer code generator: slow, but it vectorises more."""
    return getattr(node, "needs_vector_code", False)


def compiled(
    *static_argnums: int, to_host: bool = False, on_one_core: bool = False
) -> Callable[[Callable[Arguments, Output]], Program[Arguments, Output]]:
    """Like `jax.jit`, for positional arguments, with the settings that suit this work on a CPU.

    Args:
        static_argnums: The arguments that are not numbers.
        to_host: Outside a transform, return NumPy arrays, as a driver needs.
        on_one_core: Run on a single thread, because other threads are using the other cores.
    """
    settings = _SETTINGS | (_ONE_CORE if on_one_core else {})
    return lambda function: Program(function, static_argnums, settings, to_host)


def driver(*static_argnums: int, shards_itself: bool = False) -> Callable[[Function], Function]:
    """Run a function in Python, on NumPy arrays, unless it is under a transform.

    The function must be written with `namespace` and `control`, so that it can also be traced.
    Callers pass and receive JAX arrays.

    Args:
        static_argnums: The arguments that are not numbers.
        shards_itself: The function handles a mesh's Explicit axes itself; see `batching.py`.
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
            leaves = jax.tree.leaves(
                [a for i, a in enumerate(arguments) if i not in static_argnums]
            )
            if _untraced_context(leaves) is None:
                return whole(*arguments)
            numbers = (a if i in static_argnums else on_host(a) for i, a in enumerate(arguments))
            # As in JAX, overflow and NaN raise no warning. The fit's status reports them.
            with np.errstate(all="ignore"):
                return on_device(function(*numbers))

        return cast(Function, call)

    return decorate


def is_staged(*values: Any) -> bool:
    """Whether a program would be traced, not run. Inside `jit` that holds for constants too."""
    return is_traced(values) or is_traced(_context(0)[1])


class _Signature(NamedTuple):
    name: str
    statics: tuple[Any, ...]
    tree: Any
    shapes: tuple[Any, ...]
    shardings: tuple[Any, ...]

    def description(self) -> str | None:
        """A key that holds across processes. None with a user's function or specific devices."""
        text = repr(self)
        return None if " at 0x" in text or "Mesh(" in text or self.shardings else text


def _array_type(leaf: Any) -> tuple[Any, ...]:
    """Shape, dtype and weak type. For an array this is ten times faster than `jax.typeof`."""
    if not isinstance(leaf, np.ndarray | np.generic | jax.Array):
        leaf = jax.typeof(leaf)
    return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)


@jax.tree_util.register_static
class _Context:
    """The executables that belong to one combination of JAX's settings."""

    def __init__(self) -> None:
        self.executables: dict[_Signature, Future[Compiled]] = {}


@jax.jit
def _context(number: Any) -> tuple[_Context, Any]:
    """The context of the current settings, and a number that is a tracer inside `jit`.

    JAX traces this once for each combination of its settings, so each gets a context of its own,
    and `jax.clear_caches` drops them all.
    """
    return _Context(), -number


def _untraced_context(leaves: list[Any]) -> _Context | None:
    """None under a transform, or if `jit` is disabled."""
    disabled = jax.config.jax_disable_jit  # type: ignore[attr-defined]
    if disabled or any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        return None
    context, probe = _context(0)
    return None if isinstance(probe, jax.core.Tracer) else context


@functools.cache
def _is_supported(name: str, value: Any) -> bool:
    """Whether this release of XLA accepts a compiler option, as tried on an empty program."""
    if jax.default_backend() != "cpu":
        return False
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
