"""Inputs and noise.

A source is any pure JAX function `source(key, samples, dt)` that returns `samples` numbers.
Those built here are also immutable, equal by value, and have a spectrum that `theory` can use.
"""

from jaxbcd.signals._chirp import chirp
from jaxbcd.signals._multisine import multisine
from jaxbcd.signals._noise import coloured, white
from jaxbcd.signals._prbs import prbs
from jaxbcd.signals._source import Source

__all__ = ["Source", "chirp", "coloured", "multisine", "prbs", "white"]
