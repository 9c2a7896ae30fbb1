"""Wording the failures of the libraries that read other formats."""

from collections.abc import Iterator
from contextlib import contextmanager

from jaxbcd._files.limits import TooLarge
from jaxbcd._files.table import quoted


@contextmanager
def damage_explained(kind: str) -> Iterator[None]:
    try:
        yield
    except TooLarge:
        raise
    # The readers raise a dozen unrelated types for a file that is cut short or corrupt.
    except Exception as error:
        raise ValueError(
            f"It is a damaged {kind} file ({quoted(str(error))}). Save or copy it again."
        ) from error
