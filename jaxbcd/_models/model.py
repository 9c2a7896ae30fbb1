"""Models: sums of transfer functions."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from itertools import count
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxbcd._base.arrays import (
    Numbers,
    as_count,
    as_numbers,
    float_type,
    is_traced,
    namespace,
    on_device,
    on_host,
    warn_if_truncated,
)
from jaxbcd._base.batching import on_auto_axes
from jaxbcd._base.compiling import compiled, driver
from jaxbcd._base.control import constant
from jaxbcd._base.linear import combination, einsum
from jaxbcd._base.pytree import Frozen
from jaxbcd._filters import (
    Blocks,
    Channels,
    Clock,
    Hold,
    outputs,
    padded,
    padded_clock,
    padded_length,
    respond,
)
from jaxbcd._models.fractions import partial_fractions
from jaxbcd._models.modes import Modes, modes_of
from jaxbcd._models.transfer_function import TransferFunction
from jaxbcd._records.data import as_inputs
from jaxbcd._records.timing import make_clock


class Model(Frozen, leaves=("blocks",), static=("inputs", "outputs")):
    """A sum of blocks, y = Σ G_i(p) u_i.

    Args:
        blocks: The transfer functions.
        inputs: The column of u that each block reads. One block needs none.
        outputs: The output that each block feeds, which makes the model a matrix of paths. By
            default a block feeds every output that its numerator has a row for.
    """

    blocks: tuple[TransferFunction, ...]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...] | None

    def __init__(
        self,
        blocks: Iterable[TransferFunction],
        inputs: Iterable[int] | None = None,
        outputs: Iterable[int] | None = None,
    ) -> None:
        blocks = tuple(blocks) if isinstance(blocks, Iterable) else (blocks,)
        if not blocks or not all(isinstance(block, TransferFunction) for block in blocks):
            raise ValueError(
                "A model needs one or more blocks, each a TransferFunction(num, den), "
                "as in Model.additive(g1, g2) or Model([g1, g2], inputs=[0, 1])."
            )
        if inputs is None and len(blocks) == 1:
            inputs = [0]
        columns = tuple(inputs) if isinstance(inputs, Iterable) else ()
        if len(columns) != len(blocks):
            raise ValueError(
                f"inputs is {inputs!r}, but there are {len(blocks)} blocks. List the column of u "
                "that each block reads, or use Model.additive or Model.miso."
            )
        if len(counts := sorted({block._outputs for block in blocks})) > 1:
            raise ValueError(
                f"The blocks have {counts} outputs. Give each numerator a row for every output."
            )
        self._set(blocks=blocks, inputs=tuple(as_count("An entry of inputs", c) for c in columns))
        self._set(outputs=None if outputs is None else _as_wiring(outputs, blocks))

    @classmethod
    def additive(cls, *blocks: TransferFunction) -> "Model":
        """Blocks that share one input."""
        return cls(blocks, [0] * len(blocks))

    @classmethod
    def miso(cls, *blocks: TransferFunction) -> "Model":
        """Blocks with an input each."""
        return cls(blocks, range(len(blocks)))

    @property
    def params(self) -> Float[Array, " parameters"]:
        """[a_1 … a_n, b_0 … b_m] of each block in turn, then each delay that has a range.

        With several outputs, a block has b_0 … b_m of each in turn.
        """
        return on_device(on_host(self)._params)

    @cached_property
    def param_names(self) -> tuple[str, ...]:
        """A name for each of `params`: `"a2[0]"` is a_2 of block 0; `"b1[0,3]"` is of output 3."""
        names, rows = [], self.blocks[0]._outputs
        outputs = [f",{output}" for output in range(rows)] if rows > 1 else [""]
        for index, block in enumerate(self.blocks):
            names += [f"a{power + 1}[{index}]" for power in range(block.order.poles)]
            powers = range(block.order.zeros + 1)
            names += [f"b{power}[{index}{output}]" for output in outputs for power in powers]
        delays = [f"delay[{i}]" for i, block in enumerate(self.blocks) if block.delay_range]
        return (*names, *delays)

    def with_params(self, params: Any) -> "Model":
        """The model of this structure that has the given `params`."""
        vector = as_params(params, self.param_names)
        return on_device(on_auto_axes(on_host(self)._with_params, vector))

    def simulate(
        self, u: Any, dt: Any = None, *, t: Any = None, hold: Hold = "zoh"
    ) -> Float[Array, "samples *outputs"]:
        """The output from rest, exact at the samples. The arguments are those of `Data`."""
        warn_if_truncated(u)
        columns = as_columns(u, self._width)
        dtype = float_type(columns)
        clock = make_clock(len(columns), dt, t, hold, dtype)
        if self.outputs is None:
            return _simulated(self, columns.astype(dtype), clock)
        each = [_simulated(path, columns.astype(dtype), clock) for path in self._each_output]
        return on_device(namespace(each).stack(on_host(each), axis=1))

    def frequency_response(self, omega: Any) -> Complex[Array, "..."]:
        """The response at `omega`, in radians per unit of time.

        It has the shape of `omega`. Several inputs add a last axis for them, and several outputs
        add two: (…, outputs, inputs).
        """
        total: list[Any] = [0] * self._width
        for block, column in zip(self._with_rows.blocks, self.inputs, strict=True):
            total[column] = total[column] + on_host(block.frequency_response(omega))
        xp = namespace(total)
        alone = self._shape == (1, 1)
        return on_device(total[0] if alone else xp.stack(xp.broadcast_arrays(*total), axis=-1))

    def modes(self) -> Modes:
        """The natural frequency and damping of each mode, slowest first."""
        if self.blocks[0]._outputs > 1 and not self._is_batch:
            return on_device(on_host(self)._modes())
        return modes_of(self._denominators)

    def to_modal(self) -> "Model":
        """The same model, with each block split into partial fractions, slowest first.

        A complex pair gives a (2, 1) block and a real pole a (1, 0) block. Repeated poles stay
        together, and the first fraction of a block takes its direct term.
        """
        if is_traced(self):
            raise ValueError(
                "The number of fractions depends on the poles, so to_modal needs their values. "
                "Call it outside jit, vmap and grad; modes() works inside."
            )
        parts = [
            (TransferFunction(num, den, block.delay, delay_range=block.delay_range), *path)
            for block, path in zip(self.blocks, self._wiring, strict=True)
            for num, den in _fractions_of(block)
        ]
        return Model(*zip(*parts, strict=True))

    def combined(self) -> "Model":
        """The same model, with the blocks that share a path and a delay added into one."""
        sums: dict[tuple[tuple[int, ...], Any], TransferFunction] = {}
        for index, (block, path) in enumerate(zip(self.blocks, self._wiring, strict=True)):
            comparable = not (block._delayed and is_traced(block.delay))
            key = (path, (block._delayed and float(block.delay),) if comparable else index)
            sums[key] = sums[key]._plus(block) if key in sums else block
        return Model(sums.values(), *zip(*(path for path, _ in sums), strict=True))

    @property
    def _wiring(self) -> list[tuple[int, ...]]:
        """The input of each block, and its output if it feeds but one."""
        return list(zip(self.inputs, *[self.outputs] * bool(self.outputs), strict=True))

    @property
    def _with_rows(self) -> "Model":
        """The same system, with a row of each numerator for every output."""
        if self.outputs is None:
            return self
        rows = np.eye(self._shape[0], dtype=bool)[list(self.outputs), :, None]
        pairs = zip(on_host(self).blocks, rows, strict=True)
        blocks = tuple(block._replace(num=row * block.num) for block, row in pairs)
        return self._replace(blocks=blocks, outputs=None)

    @property
    def _params(self) -> Float[Array, " parameters"]:
        delays = [block.delay[..., None] for block in self.blocks if block.delay_range]
        thetas = [block._theta for block in self.blocks]
        return namespace(self).concatenate(thetas + delays, axis=-1)

    @property
    def _ranges(self) -> Float[np.ndarray, "2 parameters"]:
        """The least and the most that each parameter can be."""
        delays = [block.delay_range for block in self.blocks if block.delay_range]
        return np.array([(-np.inf, np.inf)] * (len(self.param_names) - len(delays)) + delays).T

    def _with_params(self, vector: Float[Numbers, " parameters"]) -> "Model":
        first, next_delay = 0, len(vector) - sum(bool(block.delay_range) for block in self.blocks)
        blocks = []
        for block in self.blocks:
            middle = first + block.order.poles
            last = middle + block.num.size
            lowest = np.eye(1, block.integrators + 1, dtype=vector.dtype)[0]
            den = namespace(vector).concatenate([vector[first:middle][::-1], lowest])
            delay = vector[next_delay] if block.delay_range else block.delay.astype(vector.dtype)
            num = vector[middle:last].reshape(block.num.shape)[..., ::-1]
            blocks.append(block._replace(num=num, den=den, delay=delay))
            first, next_delay = last, next_delay + bool(block.delay_range)
        return self._replace(blocks=tuple(blocks))

    @property
    def _denominators(self) -> list[Float[Array, "... size"]]:
        """Without their integrators."""
        return [block.den[..., : block.order.poles + 1] for block in on_host(self).blocks]

    @property
    def _is_delayed(self) -> bool:
        return any(block._delayed for block in self.blocks)

    @property
    def _width(self) -> int:
        return max(self.inputs) + 1

    @property
    def _shape(self) -> tuple[int, int]:
        """The numbers of outputs and of inputs."""
        return max(self.outputs) + 1 if self.outputs else self.blocks[0]._outputs, self._width

    @property
    def _is_batch(self) -> bool:
        return self.blocks[0].den.ndim != 1

    @property
    def _integrates(self) -> bool:
        return any(block.integrators for block in self.blocks)

    @property
    def _places(self) -> tuple[Int[np.ndarray, " shared"], Int[np.ndarray, "outputs own"]]:
        """Where the parameters that all outputs share are in `params`, and those of each."""
        is_own = np.char.startswith(self.param_names, "b")
        ends = np.cumsum([(block.order.zeros + 1) * block._outputs for block in self.blocks])
        by_block = np.split(np.flatnonzero(is_own), ends[:-1])
        own = [places.reshape(self.blocks[0]._outputs, -1) for places in by_block]
        return np.flatnonzero(~is_own), np.concatenate(own, axis=1)

    @property
    def _block_places(self) -> list[Int[np.ndarray, " own"]]:
        """Where the parameters of each block are in `params`, for one output."""
        suffixes = (f"[{index}]" for index in range(len(self.blocks)))
        return [np.flatnonzero(np.char.endswith(self.param_names, end)) for end in suffixes]

    def _output(self, output: int) -> "Model":
        """The model of one of several outputs."""
        if self.outputs is not None:
            own = self._blocks_of_output(output)
            blocks, inputs = (
                tuple(values[i] for i in own) for values in (self.blocks, self.inputs)
            )
            return self._replace(blocks=blocks, inputs=inputs, outputs=None)
        rows = (block._replace(num=block.num[output]) for block in on_host(self).blocks)
        return on_device(self._replace(blocks=tuple(rows)))

    @property
    def _each_output(self) -> list["Model"]:
        return list(map(self._output, range(self._shape[0])))

    def _blocks_of_output(self, output: int) -> list[int]:
        return [index for index, fed in enumerate(self.outputs or ()) if fed == output]

    def _places_of_output(self, output: int) -> Int[np.ndarray, " own"]:
        """In a matrix of paths, where the parameters of that output's model are in `params`."""
        places = self._block_places
        return np.sort(np.concatenate([places[i] for i in self._blocks_of_output(output)]))

    def _modes(self) -> Modes:
        """With shapes, which are the residues of several outputs."""
        modes, xp = on_host(modes_of(self._denominators)), namespace(self)
        blocks = self._stacked(xp.ones((), self.blocks[0].den.dtype))
        is_lag = abs(modes.damping) == 1
        apart = xp.where(is_lag, 0, xp.sqrt(xp.where(is_lag, 1, modes.damping**2 - 1) + 0j))
        pole, size = modes.frequency * (apart - modes.damping), blocks.den.shape[1]
        slope = (blocks.den * np.arange(size, dtype=blocks.den.dtype))[modes.block, :0:-1]
        tops = xp.polyval(blocks.num[modes.block].T[::-1], pole)
        reads = np.eye(self._width, dtype=pole.dtype)[np.array(self.inputs)]
        shape = (tops / xp.polyval(slope.T, pole)).T
        return replace(modes, shape=shape, participation=xp.asarray(reads)[modes.block])

    def _stacked(self, unit: Float[Array, ""]) -> Blocks:
        """The blocks as the filters take them, with time counted in `unit`."""
        degrees = np.array([len(block.den) - 1 for block in self.blocks])
        xp, size = namespace(self, unit), max(degrees.max(), 1) + 1

        def stack(polynomials: list[Array]) -> Float[Array, "blocks ... size"]:
            rows = xp.stack([padded(polynomial, size)[..., ::-1] for polynomial in polynomials])
            return rows.astype(unit.dtype) / unit ** np.arange(size, dtype=unit.dtype)

        delays = xp.stack([block.delay for block in self.blocks]).astype(unit.dtype) / unit
        return Blocks(
            stack([block.num for block in self.blocks]),
            stack([block.den for block in self.blocks]),
            xp.asarray(degrees),
            delays if self._is_delayed else None,
        )

    def __repr__(self) -> str:
        outputs = f", outputs={list(self.outputs)}" if self.outputs else ""
        return f"Model({list(self.blocks)!r}, inputs={list(self.inputs)}{outputs})"


def _as_wiring(outputs: Any, blocks: tuple[TransferFunction, ...]) -> tuple[int, ...] | None:
    """None if all blocks feed the first output, which is a model with one output."""
    listed = tuple(outputs) if isinstance(outputs, Iterable) else ()
    if len(listed) != len(blocks):
        raise ValueError(
            f"outputs is {outputs!r}, but there are {len(blocks)} blocks. List the output that "
            "each block feeds."
        )
    fed = tuple(as_count("An entry of outputs", output) for output in listed)
    if blocks[0]._outputs > 1:
        raise ValueError(
            "With outputs=, a block feeds one output. Give each numerator one row, or leave "
            "outputs= out."
        )
    if (unfed := next(output for output in count() if output not in fed)) < max(fed):
        raise ValueError(f"No block feeds output {unfed}. Give it one, or leave that output out.")
    return fed if max(fed) else None


@driver()
def _simulated(
    model: Model, u: Float[Numbers, "samples inputs"], clock: Clock
) -> Float[Array, "samples *outputs"]:
    unit, samples = constant(clock.dt), len(u)
    signals = namespace(u).stack([u[:, column] for column in model.inputs])
    if not is_traced(u) and (length := padded_length(samples, clock.hold)) > samples:
        signals, clock = padded(signals, length), padded_clock(clock, samples, length)
    return _summed(model._stacked(unit), signals, clock.in_units_of(unit))[-samples:]


@compiled(to_host=True)
def _summed(
    blocks: Blocks, inputs: Float[Array, "blocks samples"], clock: Clock
) -> Float[Array, "samples *outputs"]:
    if blocks.num.ndim > 2:
        # All outputs are sums of the same few signals.
        size = blocks.den.shape[1]
        powers = Channels(jnp.tile(jnp.eye(size, dtype=inputs.dtype), (len(blocks.den), 1, 1)))
        return einsum("bok,bkn->no", blocks.num, respond(blocks, powers, inputs, clock))
    shares = outputs(blocks, inputs, clock)
    return combination(jnp.ones_like(shares[:, 0]), shares)


def _fractions_of(block: TransferFunction) -> list[tuple[np.ndarray, np.ndarray]]:
    den = np.asarray(block.den)
    by_output = [partial_fractions(num, den) for num in np.atleast_2d(block.num)]
    return [(np.array([n for n, _ in same]), same[0][1]) for same in zip(*by_output, strict=True)]


def as_columns(u: Any, width: int) -> Numbers:
    """Input samples for a model that reads `width` columns."""
    columns = as_inputs(u)
    _require_columns(width, columns.shape)
    if len(columns) < columns.shape[1] > width:
        raise ValueError(f"u has shape {columns.shape}, which looks transposed. Pass u.T.")
    return columns


def require_matching(shape: tuple[int, int], record: Any) -> None:
    """Refuse a record that does not suit a model with these numbers of outputs and inputs."""
    outputs, inputs = record._shape
    _require_columns(shape[1], (len(record), inputs))
    if shape[0] != outputs:
        raise ValueError(
            f"The model has {shape[0]} output(s), and the data {outputs}. "
            "Use the same outputs in both."
        )


def _require_columns(width: int, shape: tuple[int, ...]) -> None:
    if shape[1] < width:
        raise ValueError(
            f"The model reads input column {width - 1}, but u has shape {shape}. "
            "Give u a column for each input, or use Model.additive for blocks that share one."
        )


def require_one_output(model: Model, name: str) -> None:
    if model._shape[0] > 1:
        raise ValueError(
            f"{name} takes a model with one output. Build one from a row of each numerator."
        )


def as_params(params: Any, names: tuple[str, ...]) -> Numbers:
    values = as_numbers("params", params)
    if values.shape != (len(names),):
        listed = ", ".join(names[:30]) + ", …" * (len(names) > 30)
        raise ValueError(
            f"params has shape {values.shape}, but this model has {len(names)} parameters. "
            f"Give one value for each of {listed}."
        )
    return values.astype(float_type(values))


def as_model(model: Model | TransferFunction) -> Model:
    """A model, from itself or from its only block."""
    if isinstance(model, TransferFunction):
        return Model([model])
    if not isinstance(model, Model):
        raise ValueError(
            f"Expected a Model or a TransferFunction, not a {type(model).__name__}. "
            "Build one with Model.additive or Model.miso; the model of a fit is result.model, "
            "and to_blocks() turns a modal model into one."
        )
    return model
