"""The `jaxbcd` command."""

from jaxbcd._cli.entry import main

__all__ = ["main"]
