"""The ways in which users describe an input."""

from typing import Any

from jaxbcd._base.arrays import Numbers, is_traced
from jaxbcd._models.model import as_columns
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


def concrete_columns(u: Any, width: int) -> Numbers:
    """Input samples whose values are known."""
    if is_traced(u):
        raise ValueError("u is traced. Call this function outside jit, vmap and grad.")
    return as_columns(u, width)
