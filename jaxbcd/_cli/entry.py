"""Running the command: its settings, its exit code, and its last word."""

import atexit
import gc
import os
import shlex
import subprocess
import sys
from collections.abc import Sequence
from typing import Any

from jaxbcd._base.messages import flag, message_of
from jaxbcd._cli.arguments import parser
from jaxbcd._cli.console import Console

_NOT_USABLE, _REFUSED, _INTERRUPTED, _CLOSED_PIPE = 1, 2, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, or those of the process, and return its exit code."""
    console = Console()
    try:
        options = parser().parse_args(argv)
        console.quiet = options.quiet
        if "numpy" not in sys.modules:
            _tune_own_process()
        # Only now, so that help and wrong flags do not wait for JAX.
        from jaxbcd._cli.running import run

        fault = run(options, console)
    except SystemExit as stop:
        return int(stop.code or 0)
    except KeyboardInterrupt as stop:
        console.error(
            str(stop) if type(stop) is KeyboardInterrupt and stop.args else "Interrupted."
        )
        return _INTERRUPTED
    except BrokenPipeError:
        # Python would otherwise complain once more, when it flushes on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _CLOSED_PIPE
    except (ValueError, ImportError, OSError) as error:
        # An `OpenQuestion` of the reader, whose module is not imported for a wrong flag.
        if suggestion := getattr(error, "suggestion", None):
            given = sys.argv[1:] if argv is None else argv
            console.error(error.args[0], _command_with(given, suggestion))
        else:
            console.error(message_of(error))
        return _REFUSED
    except MemoryError as error:
        cause = str(error) or "out of memory"
        console.error(f"The computation failed ({cause}). Try fewer samples or lower orders.")
        return _REFUSED
    if fault:
        console.error(fault)
    return _NOT_USABLE if fault else 0


def _command_with(arguments: Sequence[str], options: dict[str, Any]) -> str:
    """The user's command with flags for these options of `read`, to paste into a shell."""
    words = ["jaxbcd", *arguments]
    for name, value in options.items():
        values = value if isinstance(value, list) else [value] * (value is not True)
        words += [flag(name)] + list(map(str, values))
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


def _tune_own_process() -> None:
    # The matrices are small, and BLAS threads that spin would take the compiler's cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports make many objects that stay alive, and the collector would keep searching them.
    gc.set_threshold(100_000, 50, 100)
    atexit.register(gc.freeze)
