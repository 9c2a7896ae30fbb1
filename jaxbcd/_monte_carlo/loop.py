"""A sampled plant under a discrete controller, u = C(z) (r − y)."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxbcd._base.arrays import as_numbers, require_finite
from jaxbcd._filters import Hold, state_space_response
from jaxbcd._models.modal_model import AnyModel
from jaxbcd._models.realisation import (
    Realisation,
    concrete_blocks,
    delay_line,
    held,
    parallel,
    realise,
    series,
)

# The loop spends a state on each sample of delay.
_MOST_STATES = 200


class ClosedLoop(NamedTuple):
    """From r less the noise, to u and to y less the noise; as `state_space_response` takes it."""

    step: Any  # (states, states + 1)
    readout: Any  # (2, states + 1)

    def respond(self, r: Float[Array, " samples"], noise: Array) -> tuple[Array, Array]:
        u, clean = state_space_response(self.step, self.readout, (r - noise)[None])[0]
        return u, clean + noise


def closed_loop(system: AnyModel, controller: Any, dt: float, hold: Hold) -> ClosedLoop:
    if system._shape != (1, 1) or hold != "zoh":
        raise ValueError('A controller needs a system of one input and one output, and hold="zoh".')
    control, parts = _realised(controller), []
    for block in concrete_blocks(system):
        sampled, wait = held(block.realised, dt, block.lag(dt))
        parts.append(series(delay_line(min(wait, _MOST_STATES)), sampled))
    plant = parallel(parts)
    a, b, c, d = series(control, plant)
    if len(b) > _MOST_STATES or d[0] == -1:
        raise ValueError(
            f"The loop has no solution, or more than {_MOST_STATES} states. Check the direct "
            "terms, and shorten the delay."
        )
    error = np.append(-c, 1) / (1 + d)
    step = np.column_stack([a - np.eye(len(b)), 0 * b]) + np.outer(b, error)
    if (radius := np.abs(np.linalg.eigvals(step[:, :-1] + np.eye(len(b)))).max(initial=0)) >= 1:
        raise ValueError(
            f"The loop is not stable: it has a pole of size {radius:.4g}. Check the controller, "
            "which acts on r − y."
        )
    u = np.pad(control.c[0], (0, len(plant.b) + 1)) + control.d * error
    return ClosedLoop(step, np.stack([u, np.append(c, 0) + d * error]))


def _realised(controller: Any) -> Realisation:
    if not isinstance(controller, list | tuple) or len(controller) != 2:
        raise ValueError(
            f"controller is {controller!r}. Pass (num, den) in z, highest power first: a PI "
            "controller is ([1.5, -1.45], [1, -1])."
        )
    num, den = (np.ravel(as_numbers("controller", part)).astype(float) for part in controller)
    require_finite("controller", np.r_[num, den], "Check how it was computed.")
    num, den = np.trim_zeros(num, "f"), np.trim_zeros(den, "f")
    if not 0 < len(num) <= len(den):
        raise ValueError("The controller is zero, or looks ahead. Give num no more terms than den.")
    return realise(num[None], den)
