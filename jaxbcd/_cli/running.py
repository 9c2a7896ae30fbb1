"""The settings under which every subcommand runs."""

import warnings
from argparse import Namespace
from contextlib import nullcontext

import jax

from jaxbcd._base.executables import silently
from jaxbcd._base.messages import message_of
from jaxbcd._base.store import keep_compilations
from jaxbcd._cli.checking import check_file
from jaxbcd._cli.console import Console
from jaxbcd._cli.fitting import fit_file
from jaxbcd._results.status import FitWarning


def run(options: Namespace, console: Console) -> str | None:
    """Do the work. Returns the cause and the remedy, if the answer is not one to use."""
    jax.config.update("jax_enable_x64", True)
    with warnings.catch_warnings(), silently() if options.quiet else nullcontext():
        warnings.showwarning = lambda warning, *_: console.notice(message_of(warning))  # type: ignore
        # The status is reported in its own place.
        warnings.simplefilter("ignore", FitWarning)
        keep_compilations()
        # JAX's cache would save less, and does not check who can write to it.
        jax.config.update("jax_enable_compilation_cache", False)
        try:
            return (check_file if options.command == "check" else fit_file)(options, console)
        except jax.errors.JaxRuntimeError as error:
            raise MemoryError(repr(error)) from None
