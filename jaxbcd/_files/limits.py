"""How large a file may be. Each limit is checked before the work that it bounds."""

MAX_BYTES = 1_000_000_000
MAX_ROWS = 10_000_000
MAX_COLUMNS = 10_000


def require_within_limits(*, size: int = 0, rows: int = 0, columns: int = 0) -> None:
    """Refuse more bytes (on disk or unpacked), rows or columns than the limits allow."""
    for count, limit, unit in (
        (size, MAX_BYTES, "bytes"),
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
    ):
        if count > limit:
            raise ValueError(
                f"It holds {count:,} {unit}, and the limit is {limit:,}. "
                "Save only the part that you need."
            )
