"""The ways in which users describe an input."""

from typing import Any, get_args

from jaxbcd._base.arrays import Numbers, is_traced
from jaxbcd._filters import Hold
from jaxbcd._records.data import as_inputs
from jaxbcd.signals import white
from jaxbcd.signals._source import BuiltIn

UNIT_WHITE = white()


def as_sources(u: Any, width: int) -> list[BuiltIn] | None:
    """A source for each of `width` inputs, or None if `u` is not made of sources."""
    given = list(u) if isinstance(u, list | tuple) else [u] * width
    if not any(map(callable, given)):
        return None
    if not all(isinstance(source, BuiltIn) for source in given):
        raise ValueError(
            "Only the sources of jaxbcd.signals have a known spectrum. "
            "Draw a long record of every input, and pass that array as u."
        )
    if len(given) != width:
        raise ValueError(
            f"u lists {len(given)} sources, but the model has {width} input(s). "
            "Pass one source for all inputs, or one for each."
        )
    return given


def require_hold(hold: Hold) -> None:
    """Refuse a hold that `Data` does not know."""
    if hold not in get_args(Hold):
        raise ValueError(f"hold is {hold!r}. Use one of {get_args(Hold)}.")


def as_columns(u: Any, width: int) -> Numbers:
    """Input samples with at least `width` columns."""
    columns = as_inputs(u)
    if len(columns) < columns.shape[1] > width:
        raise ValueError(f"u has shape {columns.shape}, which looks transposed. Pass u.T.")
    if columns.shape[1] < width:
        raise ValueError(
            f"The model reads input column {width - 1}, but u has shape {columns.shape}. "
            "Give u a column for each input."
        )
    return columns


def concrete_columns(u: Any, width: int) -> Numbers:
    """Input samples whose values are known."""
    if is_traced(u):
        raise ValueError("u is traced. Call this function outside jit, vmap and grad.")
    return as_columns(u, width)
