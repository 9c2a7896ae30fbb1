"""A user's function of named numbers, traced once into a program that JAX can compare."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxbcd._base.arrays import float_type, is_traced, on_host
from jaxbcd._models.modal_model import ModalModel
from jaxbcd._models.model import Model, as_model
from jaxbcd._models.state_space import StateSpace, states_of
from jaxbcd._models.transfer_function import TransferFunction


@dataclass(frozen=True)
class Physics:
    """Two are equal if they compute the same, so a function that is written again shares programs.

    One that reads a global which has since changed does not. What it closes over is in `captured`,
    which is kept apart as numbers.

    Attributes:
        shape: The numbers of outputs and of inputs.
        states: How many its model has; or zero, if it gives a function of s.
        delays: Which of its arguments a delay depends on.
    """

    digest: str
    shape: tuple[int, int]
    states: int
    is_delayed: bool
    delays: tuple[bool, ...]
    jaxpr: Any = field(compare=False, repr=False)
    structure: Any = field(compare=False, repr=False)

    def model(self, captured: tuple[Array, ...], arguments: Float[Array, " arguments"]) -> Any:
        return self._evaluated(captured, arguments, 0j)

    def response(
        self, captured: tuple[Array, ...], arguments: Array, s: Complex[Array, " lines"]
    ) -> Complex[Array, "lines outputs inputs"]:
        return jax.vmap(lambda one: self._evaluated(captured, arguments, one))(s).astype(s.dtype)

    def _evaluated(self, captured: tuple[Array, ...], arguments: Array, s: Any) -> Any:
        values = [*arguments, s]
        given = (
            jnp.asarray(v, to.aval.dtype) for v, to in zip(values, self.jaxpr.invars, strict=True)
        )
        return jax.tree.unflatten(self.structure, jax.core.eval_jaxpr(self.jaxpr, captured, *given))

    def __repr__(self) -> str:
        # The address keeps programs that hold a user's function out of the store.
        return f"<physics at {id(self):#x}>"


def traced(function: Callable[..., Any], names: tuple[str, ...]) -> tuple[Physics, tuple[Any, ...]]:
    """The function, and the arrays that it captured."""
    dtype = float_type()

    def call(*numbers: Array) -> Any:
        return _as_output(function(**dict(zip(names, numbers[:-1], strict=True))), numbers[-1])

    numbers = [jax.ShapeDtypeStruct((), dtype)] * len(names)
    numbers.append(jax.ShapeDtypeStruct((), np.result_type(dtype, np.complex64)))
    try:
        program, output = jax.make_jaxpr(call, return_shape=True)(*numbers)
    except _WrongOutput as error:
        raise ValueError(str(error)) from None
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise ValueError(
            "The function uses NumPy, math, float() or an if on its parameters, which JAX traces "
            "in order to differentiate. Use plain lists, jax.numpy and jnp.where in their place."
        ) from error
    except Exception as error:
        raise ValueError(_raised(error, names)) from error
    is_rational, structure = isinstance(output, StateSpace | Model), jax.tree.structure(output)
    digest = hashlib.sha256(f"{program.jaxpr} {structure}".encode())
    for known in _inner_numbers(program.jaxpr):
        digest.update(known.tobytes())
    physics = Physics(
        digest.hexdigest(),
        output._shape if is_rational else output.shape,
        states_of(output) if is_rational else 0,
        is_rational and output._is_delayed,
        _moves_a_delay(program.jaxpr, output),
        program.jaxpr,
        structure,
    )
    return physics, tuple(c if is_traced(c) else np.array(on_host(c)) for c in program.consts)


class _WrongOutput(Exception):
    pass


def _as_output(output: Any, s: Complex[Array, ""]) -> Any:
    """A model; or the response at `s`, with an axis for the outputs and one for the inputs."""
    if isinstance(output, StateSpace):
        return output
    if isinstance(output, Model | TransferFunction | ModalModel):
        return output.to_blocks() if isinstance(output, ModalModel) else as_model(output)
    if not callable(output):
        raise _WrongOutput(
            f"The function returned a {type(output).__name__}. Return a StateSpace(A, B, C, D), a "
            "TransferFunction or a Model; or a function of s, as in lambda s: R + 1 / (C * s)."
        )
    response = jnp.asarray(output(s), s.dtype)
    if response.ndim > 2 or not response.size:
        raise _WrongOutput(
            f"For one s, the function of s returned the shape {response.shape}. Return a number, "
            "one for each input, or a matrix of shape (outputs, inputs)."
        )
    return jnp.atleast_2d(response)


def _raised(error: Exception, names: tuple[str, ...]) -> str:
    causes = [error, error.__cause__, error.__context__]
    if any(isinstance(cause, jax.errors.JAXTypeError) for cause in causes):
        remedy = "It puts a parameter into a NumPy array: use plain lists or jax.numpy."
    else:
        remedy = f"It is called with the keywords {', '.join(names)}, each one traced number."
    return f"The function raised {type(error).__name__}: {str(error).rstrip('.')}. {remedy}"


def _inner_numbers(jaxpr: Any) -> list[np.ndarray]:
    """Those that the text of a program leaves out or rounds."""
    found = [v.val for eqn in jaxpr.eqns for v in eqn.invars if hasattr(v, "val")]
    found += [v.val for v in jaxpr.outvars if hasattr(v, "val")]
    for inner in jax.tree.leaves([eqn.params for eqn in jaxpr.eqns]):
        if hasattr(inner, "eqns"):
            found += [
                *getattr(inner, "consts", ()),
                *_inner_numbers(getattr(inner, "jaxpr", inner)),
            ]
    return [np.asarray(value) for value in found]


def _moves_a_delay(jaxpr: Any, output: Any) -> tuple[bool, ...]:
    paths = (path for path, _ in jax.tree.leaves_with_path(output))
    pairs = zip(jaxpr.outvars, paths, strict=True)
    needed = {id(v) for v, path in pairs if jax.tree_util.keystr(path).endswith(".delay")}
    for eqn in reversed(jaxpr.eqns):
        if needed.intersection(map(id, eqn.outvars)):
            needed.update(map(id, eqn.invars))
    return tuple(id(v) in needed for v in jaxpr.invars[:-1])
