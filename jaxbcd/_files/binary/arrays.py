"""A table whose columns are arrays already."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Shaped

from jaxbcd._files.names import row_counter
from jaxbcd._files.table import Column, Kind, Period, Samples, label, trend_of

_KINDS: dict[str, Kind] = {"c": "complex", "m": "date", "M": "date"}


class ArrayTable:
    def __init__(self, period: Period | None = None) -> None:
        self.columns: list[Column] = []
        self.naming_hint = ""
        self.period = period
        self._values: list[np.ndarray] = []

    def add(self, name: str, values: Shaped[np.ndarray, " rows"], **details: Any) -> None:
        """`details` are further fields of the `Column`."""
        kind = _KINDS.get(values.dtype.kind, "number")
        trend = trend_of(values) if values.dtype.kind in "iuf" else ""
        self.columns.append(Column(name, kind, trend=trend)._replace(**details))
        self._values.append(values)

    def load(
        self, signals: Sequence[int], time: Sequence[int], maskable: Sequence[int] = ()
    ) -> Samples:
        rows = len(self._values[signals[0]])
        for index in (*signals, *time):
            if len(self._values[index]) != rows:
                raise ValueError(
                    f"There are {rows} samples in {label(self.columns, signals[0])}, but "
                    f"{len(self._values[index])} in {label(self.columns, index)}. Choose or save "
                    "signals of one length."
                )
        stamps = self._stamps(time) if time else None
        values = [self._signal(index, index in maskable) for index in signals]
        numbers = self._numbers()
        is_counted = numbers is not None and numbers.dtype.kind in "iuf" and len(numbers) == rows
        return Samples(
            values, stamps, np.arange(1, rows + 1), "sample", numbers if is_counted else None
        )

    def texts(self, index: int) -> list[str]:
        return [str(cell).strip() for cell in self._values[index]]

    def _signal(self, index: int, is_maskable: bool) -> np.ndarray:
        return self._values[index]

    def _numbers(self) -> np.ndarray | None:
        counter = row_counter(self.columns)
        return None if counter is None else self._values[counter]

    def _stamps(self, time: Sequence[int]) -> np.ndarray:
        stamps = self._values[time[0]]
        if stamps.dtype.kind == "c":
            raise ValueError(
                f"The time in {label(self.columns, time[0])} is complex. Choose another."
            )
        return (
            (stamps - stamps[0]) / np.timedelta64(1, "s") if stamps.dtype.kind in "mM" else stamps
        )
