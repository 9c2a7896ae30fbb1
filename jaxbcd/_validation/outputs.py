"""Any model as one sum of blocks for each output, with the uncertainty of its coefficients."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbcd._base.arrays import on_host
from jaxbcd._models.any_model import LinearModel
from jaxbcd._models.modal_model import AnyModel, ModalModel, has_paths
from jaxbcd._models.model import Model, TransferFunction
from jaxbcd._models.physical import Physical, as_physical
from jaxbcd._models.realisation import as_blocks, concrete_model
from jaxbcd._models.response import Frequencies, response_slopes
from jaxbcd._results.result import Result
from jaxbcd._results.status import Status

Source = Result | LinearModel | TransferFunction


class Output(NamedTuple):
    """The model of one output, and directions in its `params`.

    Attributes:
        free: How they move with each parameter that the fit estimated.
        errors: One standard error along each axis of the covariance, if the fit converged.
        row: A physical model is kept whole, and this is the output that is meant.
    """

    model: Any
    free: Float[np.ndarray, "parameters free"]
    errors: Float[np.ndarray, "parameters axes"]
    row: int | None = None

    @property
    def inputs(self) -> list[int]:
        """Those that it reads."""
        return inputs_read(self.model)

    @property
    def blocks(self) -> Model:
        return self.model if self.row is None else output_model(as_blocks(self.model), self.row)

    def response_slopes(self, column: int, omega: Frequencies, record: int = 0) -> np.ndarray:
        """With a row for each frequency, and a column for each parameter."""
        if self.row is None:
            return response_slopes(self.model, column, omega)
        return self.model._of_record(record)._response_slopes(omega)[:, self.row, column]


def inputs_read(model: Any) -> list[int]:
    return sorted(set(model.inputs)) if isinstance(model, Model) else list(range(model._width))


def output_model(blocks: Model, output: int) -> Model:
    return blocks._output(output) if blocks._shape[0] > 1 else blocks


def each_output(source: Source, outputs: Sequence[int]) -> Iterator[Output]:
    """The covariance of all outputs together is never formed."""
    model: Any = concrete_model(source)
    if isinstance(physical := as_physical(model), Physical):
        yield from (Output(physical, *_directions(source, physical), row) for row in outputs)
        return
    if has_paths(model):
        parts: Any = source._paths if isinstance(source, Result) else as_blocks(model)._each_output
        yield from (one for output in outputs for one in each_output(parts[output], [0]))
        return
    blocks = _with_delay_range(model)
    moves = _moves(source) if isinstance(source, Result) and source._is_separable else None
    shared, own = model._places
    for output in outputs:
        one = output_model(blocks, output)
        chain = np.eye(len(one.param_names)) if moves is None else moves[output]
        if not isinstance(source, Result):
            yield Output(one, chain[:, :0], chain[:, :0])
            continue
        # For a separable fit, in the order of `_moves`.
        places = np.arange(len(chain)) if moves is None else np.r_[shared, own[output]]
        std = np.asarray(source.std, float)[places]
        free, errors = std > 0, chain[:, :0]
        if source.converged and np.isfinite(std).all():
            errors = chain[:, free] @ _axes(source._covariance_among(places[free]), std[free])
        yield Output(one, chain[:, free], errors)


def _axes(covariance: np.ndarray, std: np.ndarray) -> Float[np.ndarray, "parameters axes"]:
    variances, axes = np.linalg.eigh(covariance.astype(float) / np.outer(std, std))
    return std[:, None] * axes * np.sqrt(np.maximum(variances, 0))


def _directions(source: Source, model: Physical) -> tuple[np.ndarray, np.ndarray]:
    """Redundant parameters leave the output as it is, so their fit has errors too."""
    chain = np.eye(len(model.param_names))
    if not isinstance(source, Result) or model._physics is None:
        return chain[:, :0], chain[:, :0]
    std = np.sqrt(np.diag(source._covariance).astype(float))
    free = np.flatnonzero(std > 0)
    has_errors = source.status in (Status.CONVERGED, Status.UNIDENTIFIABLE)
    if not (has_errors and np.isfinite(std).all()):
        return chain[:, free], chain[:, :0]
    return chain[:, free], chain[:, free] @ _axes(source._covariance_among(free), std[free])


def _with_delay_range(model: AnyModel) -> Model:
    """As blocks, in which a delay that was estimated is still a parameter."""
    blocks = as_blocks(model)
    if not isinstance(model, ModalModel) or not isinstance(limits := model.structure.delay, tuple):
        return blocks
    return blocks._replace(blocks=tuple(b._replace(delay_range=limits) for b in blocks.blocks))


def _moves(result: Result) -> Float[np.ndarray, "outputs parameters shared+own"]:
    """The slopes of each output's coefficients. One step serves the same parameter of all."""
    model, (shared, own) = on_host(result.model), result.model._places
    params, std = np.asarray(model._params), np.nan_to_num(np.asarray(result.std), posinf=0)
    sizes = np.maximum(np.abs(params), std)
    steps = np.finfo(params.dtype).eps ** 0.5 * np.where(sizes > 0, sizes, 1)
    common, apart = _with_delay_range(model)._places
    places = np.sort(np.hstack([np.tile(common, (len(apart), 1)), apart]), axis=1)

    def coefficients(moved: np.ndarray) -> Float[np.ndarray, "outputs parameters"]:
        vector = params.copy()
        vector[moved] += steps[moved]
        return np.asarray(on_host(_with_delay_range(model._with_params(vector)))._params)[places]

    start, each = coefficients(shared[:0]), [*shared[:, None], *own.T]
    return np.stack([(coefficients(at) - start) / steps[at, None] for at in each], -1, dtype=float)
