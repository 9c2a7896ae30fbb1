"""A controller in words, as it is printed, drawn and answered by the command."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxbcd._results.wording import gain_unit, rate_unit, wrapped
from jaxbcd._tuning.loop import FILTER_RATIO
from jaxbcd._tuning.performance import SETTLED

ALLOWED_MODELS = "95 % of the models that the data allow"
_LABEL = len("time constant  ")
# Stands for the spaces of a term, at which a line must not break.
_TIED = "\0"

Row = tuple[str, str]


class LoopUnits(NamedTuple):
    """Those of the plant. Each is "" if it is not known."""

    input: str = ""
    output: str = ""
    time: str = ""

    @property
    def duration(self) -> str:
        return self.time or "time units"

    @property
    def of_gains(self) -> dict[str, str]:
        gain = gain_unit(self.input or "input", self.output or "output")
        return {"kp": gain, "ki": rate_unit(gain, self.time, 1), "kd": self.times_time(gain)}

    def times_time(self, unit: str) -> str:
        return f"{unit} × {self.time or 'time unit'}"


_UNKNOWN = LoopUnits()


def aim(controller: Any, units: LoopUnits = _UNKNOWN) -> str:
    """What it was tuned for."""
    text = f"for a peak sensitivity of at most {controller.max_sensitivity:g}"
    text += f" on {ALLOWED_MODELS}" * controller._is_of_fit
    if delay := float(controller._delay):
        text += f", with half a sample of delay ({_amount(delay, units.duration)})"
    return text.replace(_TIED, " ")


def settings(controller: Any, units: LoopUnits = _UNKNOWN) -> list[Row]:
    """Both forms, and the margins."""
    c, margins, gains, time = controller, controller.margins, units.of_gains, units.duration
    parallel = {"kp": (c.kp, gains["kp"]), "ki": (c.ki, gains["ki"])}
    standard = {"Kc": (c.kp, gains["kp"]), "Ti": (c.ti, time)}
    if c.td:
        parallel |= {"kd": (c.kd, gains["kd"]), "tf": (c.tf, time)}
        standard |= {"Td": (c.td, time), "N": (FILTER_RATIO, "")}
    first, second = (
        _terms(f"{name} = {_amount(*value, digits=4)}" for name, value in form.items())
        for form in (parallel, standard)
    )
    gain = f"gain {margins.gain:.3g}" if margins.gain < np.inf else "gain unlimited"
    gain += f" up and {margins.gain_reduction:.3g} down" * (margins.gain_reduction < np.inf)
    frequency = f"rad/{units.time}" if units.time else "rad per time unit"
    others = [
        f"phase {margins.phase:.0f} degrees",
        f"delay {_amount(margins.delay, time)}",
        f"peak sensitivity {margins.sensitivity:.2f}",
        f"crossover {_amount(margins.crossover, frequency)}",
    ]
    return [("parallel", first), ("standard", second), ("margins", _terms([gain, *others]))]


def responses(controller: Any, units: LoopUnits = _UNKNOWN) -> list[Row]:
    """To a step of the set point, and of the load."""
    steps, within, time = controller.steps, f"within {100 * SETTLED:g} %", units.duration
    if np.isnan(steps.t).any():
        return [("steps", "not simulated: the loop is too slow beside the plant's resonance")]
    set_point = (
        f"a step overshoots by {100 * steps.overshoot:.0f} %, "
        f"and settles {within} in {_amount(steps.settling_time, time)}"
    )
    load = (
        f"a step of {_amount(1, units.input)} at the input moves the output by up to "
        f"{_amount(steps.load_peak, units.output)}, which dies away in "
        f"{_amount(steps.recovery_time, time)}; the integrated absolute error is "
        f"{_amount(steps.load_error, units.times_time(units.output or 'output'))}"
    )
    return [("set point", set_point), ("load", load)]


def tabulated(
    rows: Iterable[Row], width: int = 96, indent: int = 2, label: int = _LABEL
) -> Iterator[str]:
    for name, text in rows:
        lines = wrapped(text, width, " " * indent + name.ljust(label), " " * (indent + label))
        yield from (line.replace(_TIED, " ") for line in lines)


def _terms(terms: Iterable[str]) -> str:
    return ", ".join(term.replace(" ", _TIED) for term in terms)


def _amount(value: Any, unit: str, digits: int = 3) -> str:
    rounded = float(f"{float(value):.{digits}g}")
    return f"{rounded:g} {unit}".rstrip().replace(" ", _TIED)
