"""`jax.jit`, with the compiler settings that shorten the first call."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp

from jaxbcd._arrays import is_traced

Function = TypeVar("Function", bound=Callable[..., Any])

# Where XLA still has its older CPU code generator, that one compiles a fit in half the time.
_SETTINGS = {"xla_cpu_use_fusion_emitters": False}


def compiled(*static_argnums: int) -> Callable[[Function], Function]:
    """Like `jax.jit`. JAX takes settings only for an outermost call, so others go without."""

    def decorate(function: Function) -> Function:
        nested = jax.jit(function, static_argnums=static_argnums)
        outermost = jax.jit(function, static_argnums=static_argnums, compiler_options=_SETTINGS)

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            # Under an outer jit even a new constant is traced.
            inside = is_traced(arguments) or is_traced(jnp.negative(0))
            return (nested if inside or not _has_settings() else outermost)(*arguments)

        return cast(Function, call)

    return decorate


@functools.cache
def _has_settings() -> bool:
    try:
        jax.jit(lambda: None, compiler_options=_SETTINGS).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return jax.default_backend() == "cpu"
