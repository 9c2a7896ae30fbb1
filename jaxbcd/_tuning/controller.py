"""What `tune` returns."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxbcd._base.arrays import is_traced, on_device, on_host
from jaxbcd._base.pytree import Frozen
from jaxbcd._models.model import Model, TransferFunction
from jaxbcd._results.wording import paragraph
from jaxbcd._tuning.loop import FILTER_RATIO, Gains
from jaxbcd._tuning.path import Path, grid_for
from jaxbcd._tuning.performance import Margins, Steps, margins_of, steps_of
from jaxbcd._tuning.wording import aim, responses, settings, tabulated

_CELLS = 4000


class Controller(
    Frozen,
    leaves=("kp", "ki", "td", "_plant", "_delay"),
    static=("kind", "max_sensitivity", "notices", "_path", "_is_of_fit"),
):
    """C = kp + ki/s + kd s/(tf s + 1) = kp (1 + 1/(ti s) + td s/(tf s + 1)), on set point − output.

    Attributes:
        kp: The proportional gain.
        ki: The integral gain.
        td: The derivative time, or zero.
        kind: `"PI"` or `"PID"`.
        max_sensitivity: The limit that it was tuned to.
        notices: The doubts of the fit, and those of the tuning. Under a transform there are none.
    """

    kp: Float[Array, ""]
    ki: Float[Array, ""]
    td: Float[Array, ""]
    kind: str
    max_sensitivity: float
    notices: tuple[str, ...]
    _plant: Any
    _delay: Float[Array, ""]
    _path: tuple[int, int]
    _is_of_fit: bool

    def __init__(self) -> None:
        raise TypeError("A Controller comes from tune, and is not built by hand.")

    @classmethod
    def _of(cls, **fields: Any) -> "Controller":
        controller = object.__new__(cls)
        controller._set(**fields)
        return controller

    @property
    def kd(self) -> Float[Array, ""]:
        """The derivative gain."""
        return on_device(on_host(self.kp) * on_host(self.td) + 0)

    @property
    def tf(self) -> Float[Array, ""]:
        """The time constant of the derivative's filter: a tenth of `td`."""
        return on_device(on_host(self.td) / FILTER_RATIO)

    @property
    def ti(self) -> Float[Array, ""]:
        """The integral time."""
        return on_device(on_host(self.kp) / on_host(self.ki))

    @property
    def model(self) -> Model:
        """C as a model. `to_control` and `to_scipy` also take the controller itself."""
        kp, ki, kd, tf = on_host((self.kp, self.ki, self.kd, self.tf))
        if self.kind == "PI":
            return Model([TransferFunction([kp, ki], [1, 0])])
        return Model([TransferFunction([kp * tf + kd, kp + ki * tf, ki], [tf, 1, 0])])

    @cached_property
    def margins(self) -> Margins:
        """`sensitivity`, `gain`, `gain_reduction`, `phase`, `delay` and `crossover`."""
        omega = grid_for(self._blocks, float(self._delay), np.inf, _CELLS).omega
        return margins_of(self._gains.response(omega) * self._response(omega), omega)

    @cached_property
    def steps(self) -> Steps:
        """`t`, and the output after a unit step of the `set_point` and of the `load`."""
        poles = np.concatenate([block.poles for block in self._blocks])
        resonance = poles.imag.max(initial=0)
        return steps_of(self._gains.response, self._response, self.margins.crossover, resonance)

    @property
    def _is_plain(self) -> bool:
        return (
            not is_traced(self) and getattr(self.ki, "shape", None) == () and math.isfinite(self.ki)
        )

    @property
    def _blocks(self) -> Any:
        if not self._is_plain:
            raise ValueError(
                "Margins and responses are for one controller with finite gains, outside jit and "
                "vmap. Pick it from a batch with jax.tree.map(lambda leaf: leaf[0], controllers)."
            )
        return Path(*self._path).blocks(self._plant)

    @property
    def _gains(self) -> Gains:
        return Gains(float(self.kp), float(self.ki), float(self.td))

    def _response(self, omega: np.ndarray) -> np.ndarray:
        response = Path(*self._path).response(self._plant, float(self._delay), omega)
        # In float32, the powers of a high frequency can overflow where the response has died away.
        return np.where(np.isfinite(response), response, 0)

    def __repr__(self) -> str:
        if not self._is_plain:
            return f"Controller(kp={self.kp!r}, ki={self.ki!r}, kd={self.kd!r}, tf={self.tf!r})"
        heading = paragraph(f"{self.kind} controller, {aim(self)}", "")
        rows = [*settings(self), *responses(self)]
        notices = (paragraph(text, "Notice: ") for text in self.notices)
        return "\n".join([heading, *tabulated(rows), *notices])
