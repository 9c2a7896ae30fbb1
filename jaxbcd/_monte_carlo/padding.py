"""The lengths to which sizes are padded, so that many sizes share few compilations."""

from collections.abc import Iterable

from jaxbcd._filters import quick_length

# A size may be padded by this factor, or by this many samples up to four times its length;
# beyond that a fit's diagnostics would see too little of the record.
_MOST_PADDING = 1.7
_CHEAP_PADDING = 6_000
# Below this, rounding a length up costs more than it gains.
_SHORT = 2048


def padded_lengths(sizes: Iterable[int]) -> dict[int, int]:
    """The length for each size: as few lengths as may be, placed for the least padding."""
    rising = sorted(sizes)
    # For the first so many sizes: how many lengths, their sum, and the length of each.
    best: list[tuple[int, int, list[int]]] = [(0, 0, [])]
    for count, longest in enumerate(rising, 1):
        members = range(1, sum(_may_pad(size, longest) for size in rising[:count]) + 1)
        groups, total, n = min((best[-n][0] + 1, best[-n][1] + n * longest, n) for n in members)
        length = quick_length(longest) if longest > _SHORT else longest
        best.append((groups, total, best[-n][2] + [length] * n))
    return dict(zip(rising, best[-1][2], strict=True))


def _may_pad(size: int, length: int) -> bool:
    return length <= max(size * _MOST_PADDING, min(4 * size, size + _CHEAP_PADDING))
