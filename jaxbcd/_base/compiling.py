"""`jax.jit`, with the compiler settings that suit this work on a CPU."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp

from jaxbcd._base.arrays import is_traced

Function = TypeVar("Function", bound=Callable[..., Any])

# Where XLA still has its older CPU code generator, that one compiles a fit in half the time.
_SETTINGS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
# When every core has a fit of its own, sharing out small operations only costs time.
_ONE_CORE: dict[str, Any] = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}


def compiled(*static_argnums: int, on_one_core: bool = False) -> Callable[[Function], Function]:
    """Like `jax.jit`. JAX takes settings only for an outermost call, so others go without."""

    def decorate(function: Function) -> Function:
        nested = jax.jit(function, static_argnums=static_argnums)

        @functools.cache
        def outermost() -> Callable[..., Any]:
            wanted = _SETTINGS | (_ONE_CORE if on_one_core else {})
            settings = {name: value for name, value in wanted.items() if _is_known(name, value)}
            return jax.jit(function, static_argnums=static_argnums, compiler_options=settings)

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            # Under an outer jit even a new constant is traced.
            inside = is_traced(arguments) or is_traced(jnp.negative(0))
            return (nested if inside else outermost())(*arguments)

        return cast(Function, call)

    return decorate


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    """Settings come and go between releases of XLA, so each is tried on an empty program."""
    if jax.default_backend() != "cpu":
        return False
    try:
        jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
