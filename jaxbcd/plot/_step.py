"""The response to a step. In NumPy, which needs no compiling."""

import numpy as np
from jaxtyping import Float

from jaxbcd._models.model import Model
from jaxbcd._models.realisation import Block, concrete_blocks, discretise
from jaxbcd.plot._canvas import Axes, legend
from jaxbcd.plot._text import Labels, with_unit

_STEPS = 1000
_TIME_CONSTANTS = 5
_MOST_CYCLES = 30


def draw_step(
    ax: Axes, model: Model, output: int, labels: Labels, sizes: Float[np.ndarray, " inputs"]
) -> None:
    """Of the model of one output, to a step of `sizes` in each input."""
    try:
        blocks = concrete_blocks(model)
    except ValueError:
        return  # A fit that failed has no finite model, and its report says so.
    t, columns = np.linspace(0, _duration(blocks), _STEPS), sorted(set(model.inputs))
    for column in columns:
        response = sum(_step(block, t[1]) for block in blocks if block.column == column)
        name = f"{labels.inputs[column]}: {sizes[column]:g} {labels.input_units[column]}"
        label = name if len(columns) > 1 or labels.input_units[column] else None
        ax.plot(np.r_[0, t], np.r_[0, sizes[column] * response], linewidth=1.2, label=label)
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


def _step(block: Block, dt: float) -> Float[np.ndarray, " steps"]:
    growth, drive, c, d, wait = discretise(block.realised, dt, block.lag(dt))
    states = np.zeros((_STEPS, len(growth)))
    for step in range(1, _STEPS):
        states[step] = states[step - 1] + growth @ states[step - 1] + drive[:, 0]
    return np.pad(states @ c[0] + d[0, 0], (wait, 0))[:_STEPS]
