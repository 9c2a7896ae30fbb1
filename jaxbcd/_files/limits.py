"""How large a file may be. Each limit is checked before the work that it bounds."""

import math

MAX_BYTES = 1_000_000_000
MAX_ROWS = 10_000_000
MAX_COLUMNS = 10_000


class TooLarge(ValueError):
    """A file is beyond a limit."""


def require_within_limits(*, size: int = 0, rows: int = 0, columns: int = 0) -> None:
    """Refuse more bytes (on disk or unpacked), rows or columns than the limits allow."""
    for count, limit, unit in (
        (size, MAX_BYTES, "bytes"),
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
    ):
        if count > limit:
            raise TooLarge(
                f"It holds {count:,} {unit}, and the limit is {limit:,}. "
                "Save only the part that you need."
            )


class Budget:
    """The limits for all the arrays of a file, charged by their declared shapes."""

    def __init__(self) -> None:
        self._size = self._columns = 0

    def charge(self, shape: tuple[int, ...], item_size: int = 8) -> None:
        rows, count = max(shape, default=1), math.prod(shape)
        self._size += max(item_size, 8) * count
        self._columns += count // rows if count > 1 else 0
        require_within_limits(size=self._size, rows=rows, columns=self._columns)
