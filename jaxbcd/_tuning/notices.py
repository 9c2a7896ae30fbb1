"""What a user should know before entering the settings."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxbcd._base.messages import Message, option
from jaxbcd._results.result import Result
from jaxbcd._tuning.controller import Controller
from jaxbcd._tuning.loop import Rule
from jaxbcd._tuning.optimum import Optimum

# A loop with no delay of its own is limited by its sampling once it crosses over at a tenth of the
# Nyquist frequency, the usual rule for choosing a sampling rate.
_NEAR_NYQUIST = 0.1


def doubts_of(controller: Controller, result: Result, dt: Any) -> Iterator[str]:
    """Where the loop relies on something that the fit did not measure."""
    crossover, recorded = controller.margins.crossover, float(result._evidence.period)
    period = max(recorded, 2 * float(controller._delay))
    if not recorded:
        if dt is None:
            yield (
                "This result was saved without its sampling period or its band, so the tuning "
                "allows for neither. Pass dt= and max_crossover=."
            )
    elif result._spectral:
        if crossover < (lowest := 2 * np.pi / float(result._evidence.duration)):
            yield (
                f"The loop crosses over at {crossover:.3g} rad per time unit, and the response was "
                f"measured only from {lowest:.3g}. Measure lower frequencies to confirm it."
            )
    elif not _has_delay(controller) and crossover * period > _NEAR_NYQUIST * np.pi:
        yield Message(
            "The model has no delay, so little but the sampling limits the gain, and a lag that "
            "the fit left out could make this loop unstable. Fit a delay, whose error then counts, "
            f"or set {option('max_crossover')}."
        )


def _has_delay(controller: Controller) -> bool:
    is_estimated = any(name.startswith("delay[") for name in controller._plant.param_names)
    return is_estimated or any(block.delay for block in controller._blocks)


def remarks_on(controller: Controller, found: Optimum, highest: Any) -> Iterator[str]:
    """What is unusual about the settings."""
    if (found.is_used & (found.rule == Rule.ROLLED_OFF)).any():
        yield f"The gain is held down to keep the crossover below {highest:.4g} rad per time unit."
    if found.gains.kp * found.gains.ki < 0:
        yield (
            "kp and ki have opposite signs, as a resonance can call for. Use the parallel form, "
            "since few controllers accept a negative integral time."
        )
    if controller.kind == "PID" and not found.gains.td:
        yield "A derivative term gains nothing on this plant, so it is zero."
