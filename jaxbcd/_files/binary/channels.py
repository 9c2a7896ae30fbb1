"""A table whose signals each have time stamps of their own."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Real

from jaxbcd._files.options import Options
from jaxbcd._files.table import Column, Period, Samples, label

Channel = tuple[Real[np.ndarray, " rows"], Real[np.ndarray, " rows"]]  # The stamps and the values.


class ChannelTable:
    """Its first column is the time. No output is interpolated: it is masked between its stamps."""

    def __init__(self, time: str, unit: str, options: Options, notices: list[str]) -> None:
        self.columns = [Column(time, "date" if unit == "s" else "number", unit=unit, trend="rises")]
        self.naming_hint = ""
        self.period: Period | None = None
        self._channels: dict[int, Channel] = {}
        self._is_held, self._notices = options.hold == "zoh", notices

    def add_channel(
        self, name: str, stamps: np.ndarray, values: np.ndarray, unit: str = ""
    ) -> None:
        self._channels[len(self.columns)] = stamps, values
        kind = "number" if np.isfinite(values).any() else "missing"
        self.columns.append(Column(name, kind, unit=unit))  # type: ignore[arg-type]

    def texts(self, index: int) -> list[str]:
        return list(map(str, self._channels[index][1]))

    def load(
        self, signals: Sequence[int], time: Sequence[int], maskable: Sequence[int] = ()
    ) -> Samples:
        if 0 in signals or list(time) not in ([], [0]):
            raise ValueError(f"Its time is {label(self.columns, 0)}, and no other. Choose again.")
        channels = {index: self._in_order(index) for index in signals}
        clock = channels[signals[0]][0]
        if all(np.array_equal(stamps, clock) for stamps, _ in channels.values()):
            columns = [values for _, values in channels.values()]
        elif not time:
            raise ValueError("Its signals have different time stamps. Give no sampling period.")
        else:
            clock = self._common_clock(channels, maskable)
            columns = [self._at(clock, *channels[i], i in maskable) for i in signals]
        return Samples(columns, clock if time else None, np.arange(1, len(clock) + 1), "sample")

    def _in_order(self, index: int) -> Channel:
        stamps, values = self._channels[index]
        order = np.argsort(stamps, kind="stable")
        return stamps[order], values[order]

    def _common_clock(self, channels: dict[int, Channel], outputs: Sequence[int]) -> np.ndarray:
        """When an output is sampled or an input changes, once all inputs are known."""
        moments, start = [], -np.inf
        for index, (stamps, values) in channels.items():
            if index not in outputs:
                start = max(start, stamps[0])
                stamps = stamps[np.r_[True, values[1:] != values[:-1]] | (not self._is_held)]
            moments.append(stamps)
        clock = np.unique(np.concatenate(moments))
        end = max(channels[index][0][-1] for index in outputs or channels)
        # Historians store a value only when it changes, so an input holds beyond its last stamp.
        clock = clock[(start <= clock) & (clock <= end)]
        if len(clock) < 2:
            raise ValueError("The chosen signals were logged at different times. Choose others.")
        self._notices.append(
            "The signals have different time stamps. Each input is "
            f"{'held' if self._is_held else 'interpolated'} between its own, and each output "
            "counts only at its own."
        )
        return clock

    def _at(
        self, clock: np.ndarray, stamps: np.ndarray, values: np.ndarray, is_output: bool
    ) -> np.ndarray:
        latest = np.maximum(np.searchsorted(stamps, clock, "right") - 1, 0)
        if is_output:
            return np.where(stamps[latest] == clock, values[latest], np.nan)
        return values[latest] if self._is_held else np.interp(clock, stamps, values)
