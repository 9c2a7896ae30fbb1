"""Continuous-time filters, evaluated exactly at the samples. They know nothing of models."""

from jaxbcd._filters.bank import Blocks, Channels
from jaxbcd._filters.clock import Clock, Hold
from jaxbcd._filters.discrete import (
    all_pole,
    earlier,
    is_invertible,
    moving_sum,
    state_space_response,
)
from jaxbcd._filters.factored import Factored, can_be_factored, factored
from jaxbcd._filters.padding import padded, padded_clock, padded_length, size_class
from jaxbcd._filters.periodic import as_lines, as_parts, at_lines, spectrum
from jaxbcd._filters.products import ChunkedSignals, chunk_signals, inner_products, quick_length
from jaxbcd._filters.recursion import states_from_rest
from jaxbcd._filters.response import growth_rate, outputs, respond
from jaxbcd._filters.stability import is_stable, mean_time_constant, mirrored

__all__ = [
    "Blocks",
    "Channels",
    "ChunkedSignals",
    "Clock",
    "Factored",
    "Hold",
    "all_pole",
    "as_lines",
    "as_parts",
    "at_lines",
    "can_be_factored",
    "chunk_signals",
    "earlier",
    "factored",
    "growth_rate",
    "inner_products",
    "is_invertible",
    "is_stable",
    "mean_time_constant",
    "mirrored",
    "moving_sum",
    "outputs",
    "padded",
    "padded_clock",
    "padded_length",
    "quick_length",
    "respond",
    "size_class",
    "spectrum",
    "state_space_response",
    "states_from_rest",
]
