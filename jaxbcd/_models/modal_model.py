"""Models whose modes are shared by all inputs and outputs."""

from dataclasses import asdict
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxbcd._base.arrays import (
    as_numbers,
    float_type,
    is_traced,
    namespace,
    on_device,
    on_host,
    require_finite,
)
from jaxbcd._base.batching import on_auto_axes
from jaxbcd._base.linear import contract
from jaxbcd._base.pytree import Frozen
from jaxbcd._filters import Hold
from jaxbcd._models.modal import Modal, as_polynomials, at_pole, mode_terms
from jaxbcd._models.model import Model, as_params
from jaxbcd._models.modes import Modes
from jaxbcd._models.transfer_function import TransferFunction


class Coefficients(NamedTuple):
    """The numbers of a modal model. The first five are shared, and each output has the others.

    `left` and `right` are the pairs of `modal.py`. With free residues, `right` has no parts.
    """

    frequency: Float[Array, " modes"]
    damping: Float[Array, " modes"]
    right: Float[Array, "modes inputs parts"]
    rigid_right: Float[Array, "rigid inputs"]
    delay: Float[Array, " estimated"]
    direct: Float[Array, "outputs inputs"]
    rigid_left: Float[Array, "outputs rigid"]
    left: Float[Array, "outputs modes terms"]


class ModalModel(Frozen, leaves=("_shared", "_own"), static=("_options", "_width")):
    """G(p) = (Σ ψ lᵀ / (p − λ) + conjugate + rigid / p² + direct) · exp(−delay · p).

    It is what a fit with `Modal` gives. Build one to simulate, or to start a fit from.

    Args:
        poles: λ, one complex pole of each mode.
        shapes: ψ, of shape (modes, outputs).
        participations: l, of shape (modes, inputs). By default there is one input.
        direct: The direct term, of shape (outputs, inputs).
        delay: A known delay.
    """

    _shared: Float[Array, " shared"]
    _own: Float[Array, "outputs own"]
    _options: tuple[tuple[str, Any], ...]
    _width: int

    def __init__(
        self,
        poles: Any,
        shapes: Any,
        participations: Any = None,
        direct: Any = None,
        delay: float = 0.0,
    ) -> None:
        pole: Any = as_numbers("poles", poles, may_be_complex=True).reshape(-1)
        left = _as_rows("shapes", shapes, len(pole))
        right = np.ones(len(pole)) if participations is None else participations
        right = _as_rows("participations", right, len(pole))
        require_finite("poles", pole, "Check how they were computed.")
        if not is_traced(pole) and not np.all(pole.imag > 0):
            raise ValueError("A pole is real or below the axis. Give the upper pole of each mode.")
        shape = left.shape[1], right.shape[1]
        constant = np.zeros(shape) if direct is None else as_numbers("direct", direct)
        if constant.shape != shape:
            raise ValueError(f"direct has shape {constant.shape}. Pass {shape}: outputs, inputs.")
        if isinstance((modal := Modal(len(pole), delay=delay)).delay, tuple):
            raise ValueError("delay is a range. Pass one number; Modal(delay=...) estimates it.")
        xp, frequency = namespace(pole, left, right, constant), abs(pole)
        turning = (pole.imag / frequency)[:, None]

        def pairs(values: Any) -> Array:
            return xp.stack([values.real, values.imag / turning], axis=-1)

        left = xp.moveaxis(pairs(2j * turning / frequency[:, None] * left), 0, 1)
        blank = self._blank(modal, shape[0], shape[1], float)._parts
        own: Any = {"right": pairs(right), "direct": constant, "left": left}
        parts = blank._replace(frequency=frequency, damping=-pole.real / frequency, **own)
        self._set(**vars(on_device(self._of(modal, parts, float_type(pole.real)))))

    @classmethod
    def _of(cls, modal: Modal, parts: Coefficients, dtype: Any) -> "ModalModel":
        xp, (outputs, inputs) = namespace(parts), parts.direct.shape
        shared = xp.concatenate([part.reshape(-1) for part in parts[:5]])
        own = xp.concatenate([part.reshape(outputs, -1) for part in parts[5:]], axis=1)
        model, options = object.__new__(cls), tuple(asdict(modal).items())
        model._set(_shared=shared.astype(dtype), _own=own.astype(dtype))
        model._set(_options=options, _width=inputs)
        return model

    @classmethod
    def _blank(cls, modal: Modal, outputs: int, inputs: int, dtype: Any) -> "ModalModel":
        """One of this structure, with arbitrary values."""
        parts = Coefficients._make(map(np.ones, _shapes_of(modal, outputs, inputs)))
        return cls._of(
            modal,
            parts._replace(damping=parts.damping / 2, delay=parts.delay * np.mean(modal.delay)),
            dtype,
        )

    @cached_property
    def structure(self) -> Modal:
        """The number of modes, and the options."""
        return Modal(**dict(self._options))

    @property
    def params(self) -> Float[Array, " parameters"]:
        """Frequencies, damping ratios, participations and the delay; then those of each output."""
        return on_device(on_host(self)._params)

    @cached_property
    def param_names(self) -> tuple[str, ...]:
        """A name for each of `params`, such as `"damping[3]"`. Outputs come first in the index."""
        kinds = "frequency damping participation rigid_participation delay direct rigid_shape shape"
        shapes = zip(kinds.split(), _shapes_of(self.structure, *self._shape), strict=True)
        indexed = [
            (index[0] if place >= 5 else -1, f"{kind}[{','.join(map(str, index))}]")
            for place, (kind, shape) in enumerate(shapes)
            for index in np.ndindex(shape)
        ]
        return tuple(name for _, name in sorted(indexed, key=lambda pair: pair[0]))

    def with_params(self, params: Any) -> "ModalModel":
        """The model of this structure that has the given `params`."""
        vector = as_params(params, self.param_names)
        return on_device(on_auto_axes(on_host(self)._with_params, vector))

    @property
    def direct(self) -> Float[Array, "outputs inputs"]:
        """The direct term."""
        return on_device(on_host(self)._parts.direct)

    @property
    def rigid(self) -> Float[Array, "outputs inputs"]:
        """The gain of the rigid-body modes: over p², or over p for velocities."""
        parts = on_host(self)._parts
        return on_device(contract("...or,...ri->...oi", parts.rigid_left, parts.rigid_right))

    @property
    def delay(self) -> Float[Array, ""]:
        """The delay, estimated or known."""
        delay, known = on_host(self)._parts.delay, self.structure.delay
        return on_device(delay.sum(axis=-1) + (0.0 if isinstance(known, tuple) else known))

    def simulate(
        self, u: Any, dt: Any = None, *, t: Any = None, hold: Hold = "zoh"
    ) -> Float[Array, "samples *outputs"]:
        """The outputs from rest, exact at the samples. The arguments are those of `Data`."""
        return self.to_blocks().simulate(u, dt, t=t, hold=hold)

    def frequency_response(self, omega: Any) -> Complex[Array, "... outputs inputs"]:
        """The response at `omega`, in radians per unit of time."""
        model, lines = on_host(self), as_numbers("omega", omega)
        xp, parts = namespace(model, lines), model._parts
        s = 1j * lines.astype(float_type(lines, model._shared))[..., None]
        inverse = 1 / ((s / parts.frequency + 2 * parts.damping) * s / parts.frequency + 1)
        basis = xp.stack([inverse, inverse * s], axis=-1)
        total = contract("...mk,omik->...oi", basis, model._numerators) + parts.direct
        if self.structure.rigid:
            total = total + on_host(self.rigid) / s[..., None] ** (2 - self.structure._derivatives)
        return on_device(total * xp.exp(-s[..., None] * on_host(self.delay)))

    def modes(self) -> Modes:
        """The frequency, damping, shape and participation of each flexible mode."""
        return on_device(on_host(self)._modes())

    def to_blocks(self) -> Model:
        """The same system as a sum of transfer functions: one for each mode and input."""
        model = on_host(self)
        xp, parts, modal = namespace(model), model._parts, self.structure
        ones, dens = xp.ones_like(parts.frequency), model._denominators
        fractions = [(parts.direct[..., None], ones[:1], 0)]
        if modal.rigid:
            order = 2 - modal._derivatives
            den = np.eye(1, order + 1, dtype=ones.dtype)[0]
            fractions.append((on_host(self.rigid)[..., None], den, order))
        nums = xp.moveaxis(model._numerators, 1, 0)[..., ::-1]
        fractions += [(num, den, 0) for num, den in zip(nums, dens, strict=True)]
        blank = TransferFunction(1, 1)._replace(delay=self.delay, _delayed=bool(modal.delay))
        rows = slice(None) if self._shape[0] > 1 else 0
        blocks = [
            blank._replace(num=num[rows, column], den=den, integrators=integrators)
            for num, den, integrators in fractions
            for column in range(self._width)
        ]
        return on_device(Model(blocks, list(range(self._width)) * len(fractions)))

    @property
    def _shape(self) -> tuple[int, int]:
        """The numbers of outputs and of inputs."""
        return self._own.shape[-2], self._width

    @property
    def _is_batch(self) -> bool:
        return self._shared.ndim != 1

    @property
    def _integrates(self) -> bool:
        return self.structure.rigid > 0

    @property
    def _parts(self) -> Coefficients:
        shapes, batch = _shapes_of(self.structure, *self._shape), self._shared.shape[:-1]

        def cut(vector: Array, shapes: list[tuple[int, ...]], skipped: int) -> list[Array]:
            ends = np.cumsum([np.prod(shape[skipped:], dtype=int) for shape in shapes])
            pieces = namespace(vector).split(vector, ends[:-1], axis=-1)
            return [piece.reshape(*batch, *to) for piece, to in zip(pieces, shapes, strict=True)]

        return Coefficients(*cut(self._shared, shapes[:5], 0), *cut(self._own, shapes[5:], 1))

    @property
    def _denominators(self) -> Float[Array, "modes 3"]:
        """Of the flexible modes, highest power first."""
        xp, parts = namespace(self), on_host(self)._parts
        lags = 1 / parts.frequency
        return xp.stack([lags**2, 2 * parts.damping * lags, xp.ones_like(lags)], axis=1)

    @property
    def _params(self) -> Float[Array, " parameters"]:
        own = on_host(self._own).reshape(*self._own.shape[:-2], -1)
        return namespace(self).concatenate([self._shared, own], axis=-1)

    @property
    def _places(self) -> tuple[Int[np.ndarray, " shared"], Int[np.ndarray, "outputs own"]]:
        """Where the parameters that all outputs share are in `params`, and those of each."""
        shared, own = self._shared.shape[-1], self._own.shape[-2:]
        return np.arange(shared), shared + np.arange(np.prod(own)).reshape(own)

    @property
    def _ranges(self) -> Float[np.ndarray, "2 parameters"]:
        """The least and the most that each parameter can be."""
        ranges = np.repeat([[-np.inf], [np.inf]], self._shared.size + self._own.size, axis=1)
        ranges[0, : self.structure.modes] = 0
        if isinstance(self.structure.delay, tuple):
            ranges[:, self._shared.size - 1] = self.structure.delay
        return ranges

    def _with_params(self, vector: Any) -> "ModalModel":
        shared, own = self._places
        return self._replace(_shared=vector[shared], _own=vector[own])

    @property
    def _pairs(self) -> Float[Array, "outputs modes inputs 2"]:
        parts = self._parts
        terms = mode_terms(self.structure, parts.damping, parts.right)
        return contract("omq,mqik->omik", parts.left, terms)

    @property
    def _numerators(self) -> Float[Array, "outputs modes inputs 2"]:
        """Lowest power first."""
        parts = self._parts
        return as_polynomials(self._pairs, parts.damping[:, None], 1 / parts.frequency[:, None])

    def _modes(self) -> Modes:
        """A shape is the column of the residue at the input whose participation is 1."""
        xp, (frequency, damping, right, *_) = namespace(self), self._parts
        root = xp.sqrt(damping**2 - 1 + 0j)
        residues = at_pole(self._pairs, damping[:, None]) * (frequency / (2 * root))[:, None]
        if self.structure.rank == 1:
            pairs = xp.pad(right, ((0, 0), (0, 0), (0, 2 - right.shape[2])))
            participation = at_pole(pairs, damping[:, None])
            pivot = xp.argmax(xp.where(participation == 1, np.inf, abs(participation)), axis=1)
        else:
            pivot = xp.argmax((abs(residues) ** 2).sum(axis=0), axis=1)
        shape = xp.take_along_axis(residues, pivot[None, :, None], axis=2)[..., 0].T
        if self.structure.rank != 1:
            participation = contract("mo,omi->mi", shape.conj(), residues)
        participation = participation / xp.take_along_axis(participation, pivot[:, None], axis=1)
        block = xp.arange(len(frequency))
        return Modes(frequency, damping, block, shape=shape, participation=participation)

    def __repr__(self) -> str:
        if is_traced(self) or not hasattr(self._shared, "ndim") or self._is_batch:
            return f"ModalModel({self.structure}, {self._shared!r})"
        hertz = ", ".join(f"{value:.4g}" for value in np.asarray(self.modes().hertz))
        outputs, inputs = self._shape
        return f"ModalModel({outputs} output(s), {inputs} input(s), modes at {hertz} Hz)"


AnyModel = Model | ModalModel


def has_paths(model: Any) -> bool:
    """Whether each of its blocks feeds one of several outputs."""
    return isinstance(model, Model) and model.outputs is not None


def _shapes_of(modal: Modal, outputs: int, inputs: int) -> list[tuple[int, ...]]:
    """Of each of `Coefficients`."""
    modes, is_rank_one = modal.modes or 0, modal.rank == 1
    return [
        *[(modes,)] * 2,
        (modes, inputs, modal._parts * is_rank_one),
        (modal.rigid, inputs),
        (int(isinstance(modal.delay, tuple)),),
        (outputs, inputs),
        (outputs, modal.rigid),
        (outputs, modes, modal._parts * (1 if is_rank_one else inputs)),
    ]


def _as_rows(name: str, value: Any, modes: int) -> Any:
    rows = as_numbers(name, value, may_be_complex=True)
    if rows.ndim not in (1, 2) or len(rows) != modes or not rows.size:
        raise ValueError(f"{name} has shape {rows.shape}. Pass a row for each of {modes} poles.")
    require_finite(name, rows, "Check how they were computed.")
    return rows.reshape(modes, -1)
