"""Running the command: its settings, its exit code, and its last word."""

import os
import sys
import warnings
from collections.abc import Sequence

import jax

from jaxbcd._cli.arguments import parser
from jaxbcd._cli.cache import keep_compilations
from jaxbcd._cli.console import Console
from jaxbcd._cli.fitting import run
from jaxbcd._results.status import FitWarning

_NOT_CONVERGED, _REFUSED, _INTERRUPTED, _CLOSED_PIPE = 1, 2, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, or those of the process, and return its exit code."""
    console = Console()
    try:
        options = parser().parse_args(argv)
        console.quiet = options.quiet
        jax.config.update("jax_enable_x64", True)
        keep_compilations()
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: console.notice(str(message))  # type: ignore
            # The status is reported in its own place, and a cache that fails only costs time.
            warnings.simplefilter("ignore", FitWarning)
            warnings.filterwarnings("ignore", ".*compilation cache")
            fault = run(options, console)
    except SystemExit as stop:
        return int(stop.code or 0)
    except KeyboardInterrupt:
        console.error("Interrupted.")
        return _INTERRUPTED
    except BrokenPipeError:
        # Python would otherwise complain once more, when it flushes on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _CLOSED_PIPE
    except (ValueError, ImportError, OSError) as error:
        console.error(str(error))
        return _REFUSED
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        console.error(f"The computation failed ({error!r}). Try fewer samples or lower orders.")
        return _REFUSED
    if fault:
        console.error(fault)
    return _NOT_CONVERGED if fault else 0
