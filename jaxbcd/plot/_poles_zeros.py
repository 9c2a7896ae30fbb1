"""Poles and zeros in the s-plane."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import eigvals

from jaxbcd._models.modal_model import ModalModel
from jaxbcd._models.model import TransferFunction
from jaxbcd._models.realisation import Realisation, as_blocks, parallel, realise
from jaxbcd._models.response import blocks_on, polynomials
from jaxbcd._validation import Source, single_model
from jaxbcd._validation.outputs import output_model
from jaxbcd.plot._canvas import GUIDE, Axes, axes_for, chosen, legend, space_ticks
from jaxbcd.plot._text import names_of, with_fonts

# Zeros this many times further out than every pole are counted in the legend, and not drawn.
_FAR = 5


def poles_zeros(
    result_or_model: Source,
    *,
    output: int | None = None,
    input_names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the poles (×) and zeros (○) from each input to the output.

    The zeros are those of the sum of an input's blocks, or those of each block if their delays
    differ, since such a sum has infinitely many. Several outputs share their poles, and zeros are
    drawn only for the one that `output` picks.
    """
    outputs, inputs = single_model(result_or_model)._shape
    picked = None if output is None else chosen("output", output, outputs)[0]
    names = names_of("input", input_names, inputs)
    (axes,) = axes_for(ax, 1, (5, 4.5))
    draw_poles_zeros(axes, result_or_model, picked, names)
    return with_fonts(axes)


def draw_poles_zeros(axes: Axes, source: Source, output: int | None, names: list[str]) -> None:
    whole = single_model(source)
    has_zeros = output is not None or whole._shape[0] == 1
    model = output_model(as_blocks(whole), output or 0)
    columns = sorted(set(model.inputs))
    if isinstance(whole, ModalModel) and not has_zeros:
        columns = columns[:1]
    axes.axhline(0, color=GUIDE, linewidth=0.6)
    axes.axvline(0, color=GUIDE, linewidth=0.6)
    alone, count, far_off = len(columns) == 1, 0, 0
    for column in columns:
        poles, zeros = _roots(list(blocks_on(model, column).values()))
        zeros = zeros if has_zeros else zeros[:0]
        far = np.abs(zeros) > _FAR * (np.abs(poles).max(initial=0) or np.inf)
        count, far_off = count + len(zeros), far_off + far.sum()
        (line,) = axes.plot(poles.real, poles.imag, "x", markersize=7, markeredgewidth=1.5)
        line.set_label("poles" if alone else names[column])
        near = zeros[~far]
        (circles,) = axes.plot(near.real, near.imag, "o", color=line.get_color(), mfc="none")
    if not alone:
        axes.plot([], [], "x", color=GUIDE, label="poles")
        (circles,) = axes.plot([], [], "o", color=GUIDE, mfc="none")
    if count:
        circles.set_label("zeros" + f" ({far_off} far off)" * bool(far_off))
    axes.set(xlabel="real part", ylabel="imaginary part")
    axes.margins(0.12)
    axes.locator_params(nbins=5)
    space_ticks(axes)
    legend(axes)


def _roots(blocks: list[TransferFunction]) -> tuple[np.ndarray, np.ndarray]:
    fractions = [(num, np.trim_zeros(den, "f")) for num, den in map(polynomials, blocks)]
    if not all(np.isfinite(part).all() for fraction in fractions for part in fraction):
        return np.zeros(0), np.zeros(0)
    poles = np.concatenate([np.roots(den) for _, den in fractions])
    if len(blocks) == 1 or len({float(block.delay) for block in blocks}) > 1:
        return poles, np.concatenate([np.roots(num) for num, _ in fractions])
    moving = np.abs(poles[poles != 0])
    unit = np.exp(np.mean(np.log(moving))) if len(moving) else 1.0
    return poles, unit * _zeros_of(parallel([_realised(*part, unit) for part in fractions]))


def _realised(num: np.ndarray, den: np.ndarray, unit: float) -> Realisation:
    """With frequency counted in `unit`."""
    powers = unit ** -np.arange(len(den), dtype=float)
    return realise((np.pad(num, (len(den), 0))[-len(den) :] * powers)[None], den * powers)


def _zeros_of(system: Realisation) -> np.ndarray:
    """As eigenvalues of the system's pencil: the polynomial of many modes has no digits left."""
    output = np.append(system.c, system.d)
    if not output.any():
        return np.zeros(0)
    states = np.column_stack([system.a, system.b])
    pencil = np.vstack([states, output / np.abs(output).max()])
    zeros = eigvals(pencil, np.diag([1.0] * len(states) + [0.0]))
    return zeros[np.abs(zeros) < 1e7]
