"""The response to a step, and its band. In NumPy, which needs no compiling."""

from statistics import NormalDist

import numpy as np
from jaxtyping import Float

from jaxbcd._models.realisation import Block, concrete_blocks, discretise
from jaxbcd._validation.outputs import Output
from jaxbcd.plot._canvas import Axes, legend
from jaxbcd.plot._text import Labels, with_unit

_STEPS = 1000
_TIME_CONSTANTS = 5
_MOST_CYCLES = 30
_CONFIDENCE = 0.95
# Of a coefficient's size or error: the step of a forward difference, near the root of rounding.
_NUDGE = 1e-7


def draw_step(
    ax: Axes, fitted: Output, output: int, labels: Labels, sizes: Float[np.ndarray, " inputs"]
) -> None:
    """Of the model of one output, to a step of `sizes` in each input."""
    try:
        blocks = concrete_blocks(fitted.blocks)
    except ValueError:
        return  # A fit that failed has no finite model, and its report says so.
    t, columns = (
        np.linspace(0, _duration(blocks), _STEPS),
        sorted({block.column for block in blocks}),
    )
    for column in columns:
        own = {index: block for index, block in enumerate(blocks) if block.column == column}
        response = sizes[column] * sum(_step(block, t[1]) for block in own.values())
        name = f"{labels.inputs[column]}: {sizes[column]:g} {labels.input_units[column]}"
        label = name if len(columns) > 1 or labels.input_units[column] else None
        (line,) = ax.plot(np.r_[0, t], np.r_[0, response], linewidth=1.2, label=label)
        if fitted.errors.size:
            if fitted.row is None:
                shifts = sum(_shifts(fitted, index, block, t[1]) for index, block in own.items())
            else:
                shifts = _physical_shifts(fitted, column, t[1])
            std = sizes[column] * np.linalg.norm(shifts, axis=1)
            half = NormalDist().inv_cdf((1 + _CONFIDENCE) / 2) * std
            band = ax.fill_between(t, response - half, response + half, lw=0, alpha=0.25)
            band.set_color(line.get_color())
            band.set_label(f"{100 * _CONFIDENCE:g} % band" if column == columns[-1] else None)
    name = with_unit(labels.outputs[output], labels.output_units[output], "\n")
    ax.set(xlabel=labels.time, ylabel=name)
    legend(ax)


def _duration(blocks: list[Block]) -> float:
    """Until the slowest pole settles, or an unstable one has grown."""
    poles, delay = np.concatenate([b.poles for b in blocks]), max(b.delay for b in blocks)
    if not len(poles := poles[poles != 0]):
        return 3 * delay or 1.0
    if poles.real.max() > 0:
        return delay + min(2 / poles.real.max(), 2 * np.pi * _MOST_CYCLES / np.abs(poles).min())
    rates = np.maximum(-poles.real / _TIME_CONSTANTS, np.abs(poles) / (2 * np.pi * _MOST_CYCLES))
    return delay + 1 / rates.min()


def _shifts(fitted: Output, index: int, block: Block, dt: float) -> Float[np.ndarray, "steps axes"]:
    """How the step response of one block moves with an error along each axis of the covariance."""
    structure, response = fitted.model.blocks[index], _step(block, dt)
    errors = fitted.errors[fitted.model._block_places[index]]
    # In the order of the parameters: a_1 … a_n, b_0 … b_m, and the delay.
    places = [("den", place) for place in reversed(range(structure.order.poles))]
    places += [("num", place) for place in reversed(range(len(block.num)))]
    slopes = []
    for (side, place), std in zip(places, np.linalg.norm(errors, axis=1), strict=False):
        moved = getattr(block, side).copy()
        nudge = _NUDGE * (max(abs(moved[place]), std) or 1)
        moved[place] += nudge
        slopes.append((_step(block._replace(**{side: moved}), dt) - response) / nudge)
    if structure.delay_range:
        slopes.append(-np.gradient(response, dt))
    return np.transpose(slopes) @ errors


def _physical_shifts(fitted: Output, column: int, dt: float) -> Float[np.ndarray, "steps axes"]:
    model, nudge = fitted.model, _NUDGE**0.5
    u = np.tile(np.eye(model._width, dtype=model.params.dtype)[column], (_STEPS, 1))

    def response(shift: np.ndarray) -> np.ndarray:
        moved = model.with_params((np.asarray(model.params) + shift).astype(u.dtype))
        return np.reshape(moved.simulate(u, dt), (_STEPS, -1))[:, fitted.row]

    return np.transpose([response(e) - response(-e) for e in nudge * fitted.errors.T]) / (2 * nudge)


def _step(block: Block, dt: float) -> Float[np.ndarray, " steps"]:
    growth, drive, c, d, wait = discretise(block.realised, dt, block.lag(dt))
    states = np.zeros((_STEPS, len(growth)))
    for step in range(1, _STEPS):
        states[step] = states[step - 1] + growth @ states[step - 1] + drive[:, 0]
    return np.pad(states @ c[0] + d[0, 0], (wait, 0))[:_STEPS]
