"""What the user says about a file, and the error that asks for more."""

import math
from collections.abc import Iterable
from numbers import Real
from typing import Any, Literal, NamedTuple, get_args

from jaxbcd._base.messages import Message, flag
from jaxbcd._files.names import RADIANS_PER_SECOND
from jaxbcd._filters import Hold

Key = str | int | slice
Form = Literal["real-imag", "db-deg", "db-rad", "abs-deg", "abs-rad"]


class Options(NamedTuple):
    """The arguments of `read`, with a list for each that takes several columns."""

    inputs: list[Key]
    output: list[Key]
    reference: list[Key]
    time: Key | None = None
    dt: float | None = None
    rate: float | None = None
    hold: Hold = "zoh"
    frequency: Key | None = None
    frequency_unit: str | None = None
    form: Form | None = None
    sheet: str | int | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    encoding: str | None = None


class OpenQuestion(ValueError):
    """The file leaves something open. `suggestion` has options that would settle it."""

    def __init__(self, cause: str, suggestion: dict[str, Any], example: str = "") -> None:
        super().__init__(cause, suggestion, example)
        self.cause, self.suggestion, self.example = cause, suggestion, example

    def __str__(self) -> str:
        return f"{self.cause} Try: {self.example}" if self.example else self.cause


def named_columns(options: Options) -> list[str]:
    keys = (*options.inputs, *options.output, *options.reference, options.time, options.frequency)
    return [key for key in keys if isinstance(key, str)]


def checked_options(**given: Any) -> Options:
    lists = {
        name: _as_keys(name, given.pop(name, None)) for name in ("inputs", "output", "reference")
    }
    options = Options(**lists, **given)  # type: ignore[arg-type]
    clocks = [name for name in ("time", "dt", "rate") if getattr(options, name) is not None]
    if len(clocks) > 1:
        raise ValueError(
            Message(f"The {clocks[0]} and {clocks[1]} options", f"--{clocks[0]} and --{clocks[1]}")
            + " are both set. Set only one of them."
        )
    rate = options.rate
    if rate is not None and not (isinstance(rate, Real) and 0 < rate < math.inf):
        raise ValueError(
            Message("The rate option", "--rate")
            + f" is {rate!r}. Set it to the samples per second, above 0."
        )
    for name, allowed in {
        "decimal": (".", ","),
        "dayfirst": (True, False),
        "form": get_args(Form),
        "frequency_unit": tuple(RADIANS_PER_SECOND),
    }.items():
        if (value := getattr(options, name)) not in (None, *allowed):
            *others, last = map(repr, allowed)
            raise ValueError(
                Message(f"The {name} option", flag(name))
                + f" is {value!r}. Set it to {', '.join(others)} or {last}."
            )
    return options


def _as_keys(name: str, given: Any) -> list[Key]:
    if given is None:
        return []
    keys = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    if not keys:
        raise ValueError(
            Message(f"The {name} option", flag(name)) + " is empty. Name one column or more."
        )
    return keys
