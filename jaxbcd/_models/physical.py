"""Models whose parameters are physical quantities."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxbcd._base.arrays import as_numbers, float_type, is_traced, namespace, on_device, on_host
from jaxbcd._base.compiling import compiled
from jaxbcd._base.pytree import Frozen
from jaxbcd._filters import Hold
from jaxbcd._filters.matrices import System, response_at
from jaxbcd._models.model import Model, as_params
from jaxbcd._models.modes import Modes, modes_of_matrix
from jaxbcd._models.physics import Physics, traced
from jaxbcd._models.state_space import StateSpace, as_response, simulated, states_of, system_of

NOT_RATIONAL = (
    "A function of s has a frequency response, and no poles, matrices or response in time. "
    "For those, let the function return a StateSpace or a TransferFunction."
)
NOT_STORED = (
    "A saved model keeps its values and not its function, so it cannot take other values. Build "
    "Physical(function, model.values), or fit again."
)


class Physical(
    Frozen,
    leaves=("_params", "_limits", "_conditions", "_captured", "_longest_delay"),
    static=("param_names", "_condition_names", "_physics", "_searches"),
):
    """A model that is a function of named numbers. `fit` estimates them, and returns one of these.

    Args:
        function: Any JAX function that takes the parameters as keywords. It returns a
            `StateSpace`, a `TransferFunction` or a `Model`; or, for frequency responses, a
            function of one complex s, which need not be rational.
        parameters: For each name, a range `(low, high)` or a guess. A range is also a bound, and
            one that is positive is searched in its logarithm. With guesses alone, a fit starts
            from them and does not search.
        conditions: Known numbers that differ from record to record, such as
            `{"load": [0, 0.5]}`. The function takes them as keywords too. The model's own methods
            are for the first record, and `at` gives the model under any others.
    """

    param_names: tuple[str, ...]
    _params: Float[Array, " parameters"]
    _limits: Float[Array, "2 parameters"]
    _conditions: Float[Array, "records conditions"]
    # With no `_physics`, this is the model of each record; or a table of its frequency response.
    _captured: tuple[Any, ...]
    _longest_delay: Float[Array, ""]  # that the ranges allow, once a fit has needed to know
    _condition_names: tuple[str, ...]
    _physics: Physics | None
    _searches: bool  # it has ranges, and has not been given values

    def __init__(
        self,
        function: Callable[..., Any],
        parameters: Mapping[str, Any],
        *,
        conditions: Mapping[str, Any] | None = None,
    ) -> None:
        if not callable(function):
            raise ValueError(
                f"function is a {type(function).__name__}. Pass a function of the parameters, as "
                "in Physical(lambda R, C: TransferFunction([1], [R * C, 1]), ...)."
            )
        known, table = _as_conditions({} if conditions is None else conditions)
        names, rows = _as_parameters(parameters)
        if both := [name for name in known if name in names]:
            raise ValueError(f"{both[0]!r} is a parameter and a condition. Leave it out of one.")
        physics, captured = traced(function, names + known)
        rows, dtype = rows.astype(float_type()), float_type()
        numbers = rows[0], rows[1:], table.astype(dtype), captured, np.zeros((), dtype)
        self._set(**dict(zip(self._leaves, on_device(numbers), strict=True)))
        self._set(param_names=names, _condition_names=known, _physics=physics)
        self._set(_searches=any(np.ndim(as_numbers(k, v)) for k, v in parameters.items()))

    @classmethod
    def _of(cls, *models: Any) -> "Physical":
        """With no function and no parameters. There is a model for each record, or one for all."""
        none, physical = np.zeros(0, float_type()), object.__new__(cls)
        numbers = none, np.stack([none] * 2), np.stack([none] * len(models)), models, none.sum()
        physical._set(**dict(zip(cls._leaves, numbers, strict=True)))
        physical._set(param_names=(), _condition_names=(), _physics=None, _searches=False)
        return physical

    @property
    def params(self) -> Float[Array, " parameters"]:
        """In the order in which they were named. Before a fit, a range gives its middle."""
        return on_device(self._params)

    @property
    def values(self) -> dict[str, Any]:
        """The parameters by name."""
        params = on_host(self._params)
        if not is_traced(params) and not self._is_batch:
            return dict(zip(self.param_names, params.tolist(), strict=True))
        return {name: on_device(params[..., i]) for i, name in enumerate(self.param_names)}

    @property
    def system(self) -> Any:
        """What the function returns for these values: a `StateSpace`, a `Model` or a function."""
        if not self._is_rational:
            return lambda s: as_response(_response(self, jnp.ravel(s) + 0j), jnp.shape(s))
        return jax.vmap(_model)(self) if self._is_batch else _model(self)

    def at(self, **conditions: Any) -> "Physical":
        """The model under other conditions. Those not named stay as in the first record."""
        if unknown := [name for name in conditions if name not in self._condition_names]:
            listed = ", ".join(self._condition_names) or "none"
            raise ValueError(f"There is no condition {unknown[0]!r}. The model has {listed}.")
        table = on_host(self._conditions)
        first = dict(zip(self._condition_names, table[0], strict=True))
        row = _as_conditions({name: [v] for name, v in (first | conditions).items()})[1]
        if self._physics is not None:
            return self._replace(_conditions=on_device(row.astype(table.dtype)))
        if not (matches := np.flatnonzero((table == row.astype(table.dtype)).all(axis=1))).size:
            raise ValueError(NOT_STORED)
        return self._of_record(int(matches[0]))

    def with_params(self, params: Any) -> "Physical":
        """The model of this function that has the given `params`."""
        if self._physics is None:
            raise ValueError(NOT_STORED)
        return on_device(self._with_params(as_params(params, self.param_names)))

    def simulate(
        self, u: Any, dt: Any = None, *, t: Any = None, hold: Hold = "zoh"
    ) -> Float[Array, "samples *outputs"]:
        """The outputs from rest, exact at the samples. The arguments are those of `Data`."""
        return simulated(self._system, u, dt, t, hold)

    def frequency_response(self, omega: Any) -> Complex[Array, "..."]:
        """The response at `omega`, in radians per unit of time, in the shape that `Model` gives."""
        lines = as_numbers("omega", omega)
        s = 1j * lines.reshape(-1).astype(float_type(lines, self._params))
        return as_response(_response(self, s), lines.shape)

    def modes(self) -> Modes:
        """The natural frequency and damping of each mode, as in `StateSpace.modes`."""
        return jax.vmap(Physical.modes)(self) if self._is_batch else modes_of_matrix(self._system.a)

    def to_blocks(self) -> Model:
        """The same system as a sum of transfer functions."""
        model = self._rational
        return model.to_blocks() if isinstance(model, StateSpace) else model

    @property
    def _rational(self) -> StateSpace | Model:
        if not self._is_rational:
            raise ValueError(NOT_RATIONAL)
        return self.system

    @property
    def _system(self) -> System:
        if not self._is_rational:
            raise ValueError(NOT_RATIONAL)
        return _system(self)

    def _model_of(self, record: Any) -> StateSpace | Model:
        """Within a program, as are `_system_of` and `_response_of`."""
        if self._physics is None:
            return self._stored(record)
        return self._physics.model(self._captured, self._arguments(record))

    def _system_of(self, record: Any) -> System:
        system = system_of(self._model_of(record))
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, self._params.dtype), system)

    def _response_of(self, record: Any, s: Array) -> Complex[Array, "lines outputs inputs"]:
        if self._is_rational:
            return response_at(self._system_of(record), s)
        if self._physics is not None:
            return self._physics.response(self._captured, self._arguments(record), s)
        omega, table = self._stored(record)
        curves = table.reshape(len(omega), -1).T
        between = jax.vmap(lambda curve: jnp.interp(s.imag, omega, curve, np.nan, np.nan))(curves)
        return jnp.where(s.real == 0, between, np.nan).T.reshape(len(s), *table.shape[1:])

    def _arguments(self, record: Any) -> Float[Array, " arguments"]:
        known = jnp.asarray(self._conditions)[record if len(self._conditions) > 1 else 0]
        return jnp.concatenate([self._params, known])

    def _stored(self, record: Any) -> Any:
        if len(self._captured) == 1:
            return self._captured[0]
        return jax.tree.map(lambda *leaves: jnp.stack(leaves)[record], *self._captured)

    def _of_record(self, record: int) -> "Physical":
        if len(self._conditions) == 1:
            return self
        own = self._captured if self._physics else self._captured[record : record + 1]
        return self._replace(_conditions=on_host(self._conditions)[record][None], _captured=own)

    def _response_slopes(self, omega: Any) -> Complex[Array, "lines outputs inputs parameters"]:
        return _response_slopes(self, 1j * np.asarray(omega, self._params.dtype))

    def _with_params(self, vector: Any) -> "Physical":
        return self._replace(_params=vector, _searches=False)

    @property
    def _ranges(self) -> Float[Array, "2 parameters"]:
        """The least and the most that each parameter can be."""
        return on_host(self._limits)

    @property
    def _states(self) -> int:
        if self._physics is not None:
            return self._physics.states
        return states_of(first) if isinstance(first := self._captured[0], StateSpace | Model) else 0

    @property
    def _is_rational(self) -> bool:
        return self._states > 0

    @property
    def _is_delayed(self) -> bool:
        if self._physics is not None:
            return self._physics.is_delayed
        return self._is_rational and self._captured[0]._is_delayed

    @property
    def _moves_a_delay(self) -> Bool[np.ndarray, " parameters"]:
        count = len(self.param_names)
        return np.array(self._physics.delays[:count] if self._physics else [False] * count, bool)

    @property
    def _integrates(self) -> bool:
        """Not by its structure, as far as is known."""
        return False

    @property
    def _shape(self) -> tuple[int, int]:
        """The numbers of outputs and of inputs."""
        if self._physics is not None:
            return self._physics.shape
        return self._captured[0]._shape if self._is_rational else self._captured[0][1].shape[-2:]

    @property
    def _denominators(self) -> list[Float[Array, " states+1"]]:
        return [jnp.poly(self._system.a).real]

    @property
    def _width(self) -> int:
        return self._shape[1]

    @property
    def _is_batch(self) -> bool:
        return self._params.ndim != 1

    def __repr__(self) -> str:
        if is_traced(self) or getattr(self._params, "ndim", None) != 1:
            return f"Physical({', '.join(self.param_names)}: {self._params!r})"
        return f"Physical({', '.join(f'{k}={v:.6g}' for k, v in self.values.items())})"


@compiled()
def _model(model: Physical) -> StateSpace | Model:
    return model._model_of(0)


@compiled(to_host=True)
def _system(model: Physical) -> System:
    return model._system_of(0)


@compiled(to_host=True)
def _response(model: Physical, s: Array) -> Complex[Array, "lines outputs inputs"]:
    return model._response_of(0, s)


@compiled(to_host=True)
def _response_slopes(model: Physical, s: Array) -> Array:
    return jax.jacfwd(lambda params: model._with_params(params)._response_of(0, s))(model._params)


def as_physical(model: Any) -> Any:
    """A `StateSpace` is simulated on records as a physical model with no parameters."""
    return Physical._of(model) if isinstance(model, StateSpace) else model


def of_record(model: Any, record: int) -> Any:
    """Any model, under the conditions of that record if it has any."""
    return model._of_record(record) if isinstance(model, Physical) else model


def require_suited(model: Physical, records: tuple[Any, ...], spectral: bool) -> None:
    if not (spectral or model._is_rational):
        raise ValueError(
            "The function returns a function of s, which cannot be simulated on a time record. "
            "Return a StateSpace or a TransferFunction, or fit FrequencyData.estimate(data)."
        )
    if model._shape != records[0]._shape:
        raise ValueError(
            "The model has {} output(s) and {} input(s), and the data {} and {}. ".format(
                *model._shape, *records[0]._shape
            )
            + "Give the model a row for each output and a column for each input, or cut the data."
        )
    if len(model._conditions) not in (1, len(records)):
        raise ValueError(
            f"The model has conditions for {len(model._conditions)} records, and there are "
            f"{len(records)}. Pass a record for each, or choose the conditions with model.at."
        )


def _as_parameters(parameters: Any) -> tuple[tuple[str, ...], Float[Array, "3 parameters"]]:
    """The names; and for each its first value, its least and its most."""
    is_named = isinstance(parameters, Mapping) and all(isinstance(k, str) for k in parameters)
    if not is_named or not parameters:
        raise ValueError(
            f"parameters is {parameters!r}. Give each name a range or a guess, as in "
            '{"R": (0.01, 100), "C": 1e-3}.'
        )
    columns = [_as_parameter(name, given) for name, given in parameters.items()]
    return tuple(parameters), namespace(columns).stack(columns, axis=1)


def _as_parameter(name: str, given: Any) -> Float[Array, " 3"]:
    numbers = as_numbers(f"The parameter {name!r}", given)
    xp, is_guess = namespace(numbers), numbers.shape == ()
    is_sound = is_guess or numbers.shape == (2,)
    if is_sound and not is_traced(numbers):
        is_sound = bool(np.isfinite(numbers).all() and (is_guess or numbers[0] <= numbers[1]))
    if not is_sound:
        raise ValueError(
            f"The parameter {name!r} is {given!r}. Pass a guess, or a range (low, high) of finite "
            "numbers with the lower first. For a bound on one side, give a guess and bounds=."
        )
    if is_guess:
        return xp.append(numbers, np.array([-np.inf, np.inf]))
    low, high = numbers.astype(float)
    one_sign = xp.sign(low) * xp.sign(high) > 0
    geometric = xp.sign(high) * abs(xp.where(one_sign, low * high, 1)) ** 0.5
    return xp.stack([xp.where(one_sign, geometric, (low + high) / 2), low, high])


def _as_conditions(conditions: Any) -> tuple[tuple[str, ...], Float[Array, "records conditions"]]:
    is_named = isinstance(conditions, Mapping) and all(isinstance(k, str) for k in conditions)
    columns = [as_numbers(f"The condition {k!r}", conditions[k]) for k in conditions if is_named]
    if not is_named or any(c.ndim != 1 or not c.size or len(c) != len(columns[0]) for c in columns):
        raise ValueError(
            f"conditions is {conditions!r}. Give each name a list with one number for each "
            'record, as in {"load": [0, 0.5]}.'
        )
    table: Any = namespace(columns).stack(columns, axis=1) if columns else np.zeros((1, 0))
    if not is_traced(table) and not np.isfinite(table).all():
        raise ValueError(f"conditions is {conditions!r}. Pass finite numbers.")
    return tuple(conditions), table
