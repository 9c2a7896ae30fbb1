"""Identification of linear continuous-time models from sampled data, in JAX.

The public names are listed in `__init__.pyi`. Each is imported when it is first used, so the
command's help needs no JAX, and a fit none of the libraries behind studies and pictures.
"""

# SciPy imports this on its first use, which Python refuses once the main thread has ended.
import concurrent.futures.thread as _thread_pools  # noqa: F401

import lazy_loader as _lazy_loader

# It notes the state of the source files, which must happen before any other is imported.
from jaxbcd._base import source as _source  # noqa: F401

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
