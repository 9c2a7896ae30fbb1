"""What an engineer asks of a model: gains, time constants, delays and modes, with their errors."""

from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxbcd._base.arrays import on_host
from jaxbcd._models.model import Model
from jaxbcd._models.modes import poles_of
from jaxbcd._models.response import blocks_on
from jaxbcd._results.result import Result


class Quantity(NamedTuple):
    """Frequencies are in cycles per unit of time, and an unstable time constant is negative.

    With `integrators`, a gain is that of the output's rate, or of its acceleration.
    """

    kind: Literal["gain", "time constant", "delay", "frequency", "damping"]
    value: float
    std: float
    input: int | None = None
    output: int | None = None
    mode: int | None = None
    integrators: int = 0

    @property
    def name(self) -> str:
        return "integrating gain" if self.integrators else self.kind


class Trend(NamedTuple):
    """The offset or the drift of an output: the term in this `power` of time."""

    name: str
    power: int
    value: float
    std: float


def trends(result: Result, output: int) -> list[Trend]:
    """Those that were estimated, of a fit to one record."""
    terms = ("offset", result.offset, result.offset_std), ("drift", result.drift, result.drift_std)
    return [
        Trend(name, power, *(float(np.ravel(on_host(part))[output]) for part in parts))
        for power, (name, *parts) in enumerate(terms[: result._trend])
    ]


def quantities(result: Result) -> list[Quantity]:
    """By input: gains, time constants from the slowest, delays, and then the modes."""
    if result._paths:
        return _of_paths(result._paths)
    model = on_host(result.model)
    with np.errstate(all="ignore"):
        if isinstance(model, Model):
            return list(_of_blocks(model, result))
    if result._is_physical and not (model._is_rational and model._physics):
        return []
    found, modes = [], on_host(result.modes())
    if not result._is_physical and model.structure.delay:
        is_delay = np.char.startswith(model.param_names, "delay")
        found.append(Quantity("delay", float(model.delay), np.asarray(result.std)[is_delay].sum()))
    assert modes.frequency_std is not None and modes.damping_std is not None
    rows = zip(modes.frequency, modes.frequency_std, modes.damping, modes.damping_std, strict=True)
    for number, row in enumerate(rows):
        found += _mode(number, None, *map(float, row))
    return found


def _of_paths(parts: Sequence[Result]) -> list[Quantity]:
    found: list[Quantity] = []
    for output, part in enumerate(parts):
        modes = sum(one.kind == "frequency" for one in found)
        for one in quantities(part):
            found.append(
                one._replace(output=output, mode=None if one.mode is None else modes + one.mode)
            )
    return found


def _of_blocks(model: Model, result: Result) -> Iterator[Quantity]:
    place, params = {name: i for i, name in enumerate(model.param_names)}, model._params
    outputs, count = model._shape[0], 0

    def error(places: list[int], slopes: np.ndarray) -> float:
        return float(np.sqrt(abs(slopes @ result._covariance_among(np.array(places)) @ slopes)))

    for column in sorted(set(model.inputs)):
        blocks = blocks_on(model, column)
        most = max(block.integrators for block in blocks.values())
        for output in range(outputs):
            index = f",{output}" * (outputs > 1)
            gains = [place[f"b0[{i}{index}]"] for i, b in blocks.items() if b.integrators == most]
            value, std = float(params[np.array(gains)].sum()), error(gains, np.ones(len(gains)))
            yield Quantity("gain", value, std, column, output if index else None, None, most)
        lags, modes = [], []
        for i, block in blocks.items():
            own = [place[f"a{power + 1}[{i}]"] for power in range(block.order.poles)]
            den: Any = np.asarray(block.den, float)[: len(own) + 1]
            for pole, shift in zip(*poles_of(den), strict=True) if own else ():
                size, relative = abs(pole), shift / pole
                if pole.imag == 0:
                    lags.append((-1 / pole.real, error(own, relative.real / size)))
                elif pole.imag > 0:
                    errors = error(own, relative.real), error(own, relative.imag)
                    damping = -pole.real / size, errors[1] * pole.imag / size
                    modes.append((size, size * errors[0], *damping))
        for value, std in sorted(lags, key=lambda lag: -abs(lag[0])):
            yield Quantity("time constant", float(value), std, column)
        delays = {float(block.delay): place.get(f"delay[{i}]") for i, block in blocks.items()}
        for value, at in delays.items():
            if value or at is not None:
                yield Quantity(
                    "delay", value, 0.0 if at is None else error([at], np.ones(1)), column
                )
        for row in sorted(modes):
            yield from _mode(count, column, *map(float, row))
            count += 1


def _mode(
    number: int, column: int | None, omega: float, omega_std: float, damping: float, std: float
) -> list[Quantity]:
    return [
        Quantity("frequency", omega / (2 * np.pi), omega_std / (2 * np.pi), column, None, number),
        Quantity("damping", damping, std, column, None, number),
    ]
