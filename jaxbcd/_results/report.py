"""The text of a printed result."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxbcd._models.modal import Modal
from jaxbcd._models.model import Model, TransferFunction
from jaxbcd._models.modes import Modes
from jaxbcd._results.status import Status
from jaxbcd._results.wording import counted, paragraph


def listed_runs(samples: int, runs: int, first_runs: np.ndarray) -> str:
    """Sample numbers, from the first sample and the end of the first few of some `runs`."""
    shown = [f"{a}" if b == a + 1 else f"{a} to {b - 1}" for a, b in first_runs[:runs].tolist()]
    if runs > len(shown):
        return f"{samples} samples ({', '.join(shown)}, …)"
    return f"sample{'s' * (samples > 1)} {', '.join(shown)}"


def describe_outliers(masks: Sequence[np.ndarray], spectral: bool = False) -> Iterator[str]:
    """A sample or a line is listed if any of its values was left out."""
    for number, mask in enumerate(masks):
        mask = np.asarray(mask.reshape(len(mask), -1).any(axis=1))
        runs = np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
        listed = listed_runs(int(mask.sum()), len(runs), runs[:12]) if len(runs) else "none"
        listed = listed.replace("sample", "line") if spectral else listed
        yield paragraph(listed, f"Outliers left out{f' of record {number}' * (len(masks) > 1)}: ")


def describe_noise_levels(found: Float[Array, "channels 2"] | None) -> Iterator[str]:
    """What `weight="auto"` found, as in `Evidence`. Several channels give their medians."""
    levels = np.zeros((0, 2)) if found is None else np.asarray(found)
    if len(levels := levels[levels.any(axis=1)]):
        share, floor = 100 * np.median(levels, axis=0)
        text = f"{share:.2g} % of the response, plus a floor at {floor:.2g} % of its peak"
        yield paragraph(text + " (medians of the channels)" * (len(levels) > 1), "Noise: ")


def describe_batch(statuses: np.ndarray, fit_percents: np.ndarray) -> str:
    codes, counts = np.unique(statuses, return_counts=True)
    tally = ", ".join(f"{n} {Status(int(code))}" for code, n in zip(codes, counts, strict=True))
    finite = fit_percents[np.isfinite(fit_percents)]
    fit = f"; median fit {np.median(finite):.2f} %" if finite.size else ""
    return f"A batch of results, of shape {statuses.shape}: {tally}{fit}"


def describe_blocks(model: Model, std: np.ndarray, modes: Modes) -> Iterator[str]:
    """Lines that give each block's formula, parameters and modes."""
    values, modes = np.asarray(model.params), jax.device_get(modes)
    wiring = model._wiring
    # A matrix of paths is listed row by row.
    for index in sorted(range(len(wiring)), key=lambda i: wiring[i][::-1] * bool(model.outputs)):
        path = " to output ".join(map(str, wiring[index]))
        yield f"Block {index}, input {path}: {formula(model.blocks[index])}"
        for place in model._block_places[index]:
            error = f"± {std[place]:.2g}" if std[place] else "(exact or fixed)"
            yield f"  {model.param_names[place]:<10}{values[place]:>13.6g} {error}"
        yield from (f"  {_mode(modes, int(row))}" for row in np.flatnonzero(modes.block == index))


def describe_outputs(model: Any, std: np.ndarray, modes: Modes) -> Iterator[str]:
    """The table of modes, and the delays."""
    modes, values = jax.device_get(modes), np.asarray(model.params)
    assert modes.frequency_std is not None and modes.damping_std is not None
    yield f"{model._shape[0]} output(s), {model._shape[1]} input(s), {len(modes)} mode(s)"
    yield f"  mode{'frequency (Hz)':>17}{'':11}{'damping (%)':>13}"
    rows = zip(modes.hertz, modes.frequency_std, modes.damping, modes.damping_std, strict=True)
    for number, (hertz, error, damping, spread) in enumerate(rows):
        yield (
            f"  {number:>4}{hertz:>17.6g} ± {error / (2 * np.pi):<8.2g}"
            f"{100 * damping:>13.4g} ± {100 * spread:.2g}"
            + "  (stand-in)"
            * bool(modes.stand_in is not None and modes.stand_in[number])
        )
    for place in model._places[0]:
        if (name := model.param_names[place]).startswith("delay"):
            yield f"  {name:<10}{values[place]:>13.6g} ± {std[place]:.2g}"


def modal_in_words(modal: Modal) -> list[str]:
    """Its parts, but for the delay."""
    traits = ["real shapes"] * (modal.shapes == "real") + ["full rank"] * (modal.rank == "full")
    modes = counted(modal.modes or 0, "shared mode") + f" ({', '.join(traits)})" * bool(traits)
    return [modes, *[counted(modal.rigid, "rigid-body mode")] * bool(modal.rigid), "a direct term"]


def formula(block: TransferFunction) -> str:
    delay = f" · exp(-{block.delay:.6g} s)" if float(block.delay) > 0 else ""
    return f"{_polynomial(np.asarray(block.num))} / {_polynomial(np.asarray(block.den))}{delay}"


def _polynomial(coefficients: np.ndarray) -> str:
    terms = [
        f"{value:.6g}" + ("" if power == 0 else " s" if power == 1 else f" s^{power}")
        for power, value in reversed(list(enumerate(coefficients[::-1])))
        if value != 0
    ]
    text = " + ".join(terms).replace("+ -", "- ") or "0"
    return f"({text})" if " " in text else text


def _mode(modes: Modes, row: int) -> str:
    assert modes.frequency_std is not None and modes.damping_std is not None
    frequency, damping = float(modes.frequency[row]), float(modes.damping[row])
    if damping == 1:
        return f"time constant {1 / frequency:.6g} ± {modes.frequency_std[row] / frequency**2:.2g}"
    damped = f"damping {damping:.4g} ± {modes.damping_std[row]:.2g}"
    if damping > 1:
        ratio = damping + np.sqrt(damping * damping - 1)
        return f"time constants {ratio / frequency:.6g} and {1 / (ratio * frequency):.6g}, {damped}"
    return (
        f"mode at {frequency:.6g} ± {modes.frequency_std[row]:.2g} rad "
        f"({frequency / (2 * np.pi):.6g} cycles) per time unit, {damped}"
    )
