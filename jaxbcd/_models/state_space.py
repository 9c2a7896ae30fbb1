"""Models given by their matrices."""

from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Complex, Float

from jaxbcd._base.arrays import (
    Numbers,
    as_numbers,
    float_type,
    is_traced,
    namespace,
    on_device,
    on_host,
    require_finite,
    to_device,
    warn_if_truncated,
)
from jaxbcd._base.compiling import compiled, driver
from jaxbcd._base.control import constant
from jaxbcd._base.pytree import Frozen
from jaxbcd._filters import Clock, Hold, padded, padded_clock, padded_length
from jaxbcd._filters.matrices import System, forced_outputs, response_at
from jaxbcd._models.model import Model, as_columns, as_params
from jaxbcd._models.modes import Modes, modes_of_matrix
from jaxbcd._models.polynomials import block_of
from jaxbcd._records.timing import make_clock


class StateSpace(Frozen, leaves=("A", "B", "C", "D", "delay"), static=("_delayed",)):
    """x' = A x + B u(t − delay), and y = C x + D u(t − delay).

    Each matrix is an array or a list of rows, whose numbers may be traced.

    Args:
        A: Of shape (states, states).
        B: Of shape (states, inputs). A flat list is one input.
        C: Of shape (outputs, states). A flat list is one output.
        D: Of shape (outputs, inputs), or one number for all.
        delay: One for all inputs, or one for each.
    """

    A: Float[Array, "states states"]
    B: Float[Array, "states inputs"]
    C: Float[Array, "outputs states"]
    D: Float[Array, "outputs inputs"]
    delay: Float[Array, " *inputs"]
    _delayed: bool

    def __init__(self, A: Any, B: Any, C: Any, D: Any, delay: Any = 0.0) -> None:
        matrices, lag = as_matrices(A, B, C, D), as_numbers("delay", delay)
        inputs, dtype = matrices[1].shape[1], float_type(*matrices)
        is_sound = is_traced(lag) or np.all((lag >= 0) & (lag < np.inf))
        if lag.shape not in ((), (inputs,)) or not is_sound:
            raise ValueError(
                f"delay is {delay!r}. Pass one finite number that is not negative, or one for "
                f"each of the {inputs} input(s)."
            )
        named = zip(self._leaves, (*matrices, lag), strict=True)
        self._set(**{name: to_device(value, dtype) for name, value in named})
        self._set(_delayed=is_traced(lag) or bool(lag.any()))

    @property
    def params(self) -> Float[Array, " parameters"]:
        """The entries of A, B, C and D, row by row."""
        return on_device(on_host(self)._params)

    @cached_property
    def param_names(self) -> tuple[str, ...]:
        """A name for each of `params`, such as `"A[1,0]"`."""
        shapes = ((name, getattr(self, name).shape[-2:]) for name in "ABCD")
        return tuple(f"{name}[{i},{j}]" for name, shape in shapes for i, j in np.ndindex(shape))

    def with_params(self, params: Any) -> "StateSpace":
        """The model of these shapes that has the given `params`."""
        return on_device(self._with_params(as_params(params, self.param_names)))

    def simulate(
        self, u: Any, dt: Any = None, *, t: Any = None, hold: Hold = "zoh"
    ) -> Float[Array, "samples *outputs"]:
        """The outputs from rest, exact at the samples. The arguments are those of `Data`."""
        return simulated(self._system, u, dt, t, hold)

    def frequency_response(self, omega: Any) -> Complex[Array, "..."]:
        """The response at `omega`, in radians per unit of time, in the shape that `Model` gives."""
        lines = as_numbers("omega", omega)
        s = 1j * lines.reshape(-1).astype(float_type(lines, self.A))
        return as_response(_response(self._system, s), lines.shape)

    def modes(self) -> Modes:
        """The natural frequency and damping of each mode, slowest first.

        Integrators are listed with a frequency of zero under a transform, and else left out.
        """
        return jax.vmap(StateSpace.modes)(self) if self._is_batch else modes_of_matrix(self.A)

    def to_blocks(self) -> Model:
        """The same system as a transfer function for each input."""
        if is_traced(self) or self._is_batch:
            raise ValueError(
                "The orders of the blocks depend on the values of the matrices. Call to_blocks on "
                "one model, outside jit, vmap and grad."
            )
        a, b, c, d, delay = (np.asarray(leaf, float) for leaf in jax.tree.leaves(self))
        columns = zip(b.T, d.T, np.broadcast_to(delay, self._width), strict=True)
        return Model.miso(*(block_of(a, drive, c, direct, lag) for drive, direct, lag in columns))

    @property
    def _system(self) -> System:
        a, b, c, d, delay = jax.tree.leaves(on_host(self))
        delays = namespace(delay).broadcast_to(delay, self._width) if self._delayed else None
        wiring: Any = np.eye(self._width, dtype=a.dtype)
        return System(a, b, c, d, delays, wiring)

    @property
    def _params(self) -> Float[Array, " parameters"]:
        rows = [m.reshape(*m.shape[:-2], -1) for m in (self.A, self.B, self.C, self.D)]
        return namespace(self).concatenate(rows, axis=-1)

    def _with_params(self, vector: Any) -> "StateSpace":
        old = [getattr(self, name) for name in "ABCD"]
        parts = namespace(vector).split(vector, np.cumsum([m.size for m in old])[:-1])
        named = zip("ABCD", parts, old, strict=True)
        return self._replace(**{name: part.reshape(m.shape) for name, part, m in named})

    @property
    def _width(self) -> int:
        return self.B.shape[-1]

    @property
    def _shape(self) -> tuple[int, int]:
        """The numbers of outputs and of inputs."""
        return self.C.shape[-2], self._width

    @property
    def _is_delayed(self) -> bool:
        return self._delayed

    @property
    def _is_batch(self) -> bool:
        return self.A.ndim != 2

    def __repr__(self) -> str:
        leaves = [getattr(self, name) for name in self._leaves[: 4 + self._delayed]]
        plain = not is_traced(self) and all(hasattr(leaf, "tolist") for leaf in leaves)
        return f"StateSpace({', '.join(repr(m.tolist() if plain else m) for m in leaves)})"


def as_matrices(*given: Any) -> list[Numbers]:
    """A, B, C and D, checked, and each with two axes."""
    a, b, c, d = map(_as_matrix, "ABCD", given)
    a = a.reshape(1, 1) if a.size == 1 else a
    b, c = b.reshape(-1, 1) if b.ndim < 2 else b, c.reshape(1, -1) if c.ndim < 2 else c
    if a.ndim != 2 or a.shape[0] != a.shape[1]:
        raise ValueError(f"A has shape {a.shape}. Pass a row and a column for each state.")
    states, shape = len(a), (len(c), b.shape[1])
    if len(b) != states or not shape[1]:
        raise ValueError(
            f"B has shape {b.shape}, and there are {states} state(s). Pass a row for each state, "
            "with a column for each input."
        )
    if c.shape[1] != states or not shape[0]:
        raise ValueError(
            f"C has shape {c.shape}, and there are {states} state(s). Pass a row for each output, "
            "with a column for each state."
        )
    if d.ndim == 1 and d.size == max(shape) and min(shape) == 1:
        d = d.reshape(shape)
    if d.shape not in ((), shape):
        raise ValueError(f"D has shape {d.shape}. Pass {shape}, for outputs and inputs; or 0.")
    return [a, b, c, namespace(d).broadcast_to(d, shape)]


def _as_matrix(name: str, value: Any) -> Numbers:
    is_rows = isinstance(value, list | tuple) and is_traced(value)
    if is_rows and len({len(row) if isinstance(row, list | tuple) else -1 for row in value}) > 1:
        raise ValueError(
            f"The rows of {name} differ in length. Give each an entry for each column."
        )
    matrix = as_numbers(name, value)
    if matrix.ndim > 2:
        raise ValueError(f"{name} has shape {matrix.shape}. Pass a matrix, or a list of its rows.")
    require_finite(name, matrix, "Check how the system was computed.")
    return matrix


def system_of(model: StateSpace | Model) -> System:
    """Blocks stand side by side, each in the companion form of its denominator."""
    if isinstance(model, StateSpace):
        system = model._system
        if len(system.a):
            return system
        return system._replace(**_one_idle_state(system.d))
    parts = []
    for block in model._with_rows.blocks:
        den, order = jnp.asarray(block.den), len(block.den) - 1
        tops = padded(jnp.atleast_2d(block.num), order + 1) / den[0]
        monic, first = den[1:] / den[0], np.eye(order, 1, dtype=den.dtype)
        a = np.eye(order, k=-1, dtype=den.dtype) - first * monic
        parts.append((a, first, tops[:, 1:] - tops[:, :1] * monic, tops[:, :1]))
    a, b, c, d = zip(*parts, strict=True)
    delays = jnp.stack([block.delay for block in model.blocks]) if model._is_delayed else None
    wiring: Any = np.eye(model._width, dtype=a[0].dtype)[list(model.inputs)]
    system = System(block_diag(*a), block_diag(*b), jnp.hstack(c), jnp.hstack(d), delays, wiring)
    return system if len(system.a) else system._replace(**_one_idle_state(system.d))


def states_of(model: StateSpace | Model) -> int:
    """How many `system_of` gives it."""
    if isinstance(model, StateSpace):
        return max(model.A.shape[-1], 1)
    return max(sum(block.den.shape[-1] - 1 for block in model.blocks), 1)


def _one_idle_state(d: Float[Array, "outputs drives"]) -> dict[str, Any]:
    """The filters need a state, even for a plain gain."""
    shapes = {"b": (1, d.shape[1]), "c": (len(d), 1)}
    return {"a": -np.ones((1, 1), d.dtype)} | {k: np.zeros(v, d.dtype) for k, v in shapes.items()}


def as_response(
    matrices: Complex[Array, "lines outputs inputs"], shape: tuple[int, ...]
) -> Complex[Array, "..."]:
    """With the lines in `shape`, and no axis for a single output, nor then for a single input."""
    outputs, inputs = matrices.shape[1:]
    ends = (outputs, inputs) if outputs > 1 else (inputs,) * (inputs > 1)
    return on_device(matrices.reshape((*shape, *ends)))


def simulated(system: System, u: Any, dt: Any, t: Any, hold: Hold) -> Array:
    warn_if_truncated(u)
    columns = as_columns(u, system.wiring.shape[1])
    dtype = float_type(columns)
    clock = make_clock(len(columns), dt, t, hold, dtype)
    return _simulated(system, columns[:, : system.wiring.shape[1]].astype(dtype), clock)


@driver()
def _simulated(system: System, u: Any, clock: Clock) -> Array:
    unit, samples, signals = constant(clock.dt), len(u), u.T
    if not is_traced(u) and (length := padded_length(samples, clock.hold)) > samples:
        signals, clock = padded(signals, length), padded_clock(clock, samples, length)
    system = jax.tree.map(lambda leaf: leaf.astype(u.dtype), system)
    ones: Any = np.ones(1, u.dtype)
    outputs = _forced(system.in_units_of(unit, ones, ones), signals, clock.in_units_of(unit))
    return outputs[0, -samples:] if len(outputs) == 1 else outputs[:, -samples:].T


_forced = compiled(to_host=True)(forced_outputs)
_response = compiled(to_host=True)(response_at)
