"""Frames of pandas, and Parquet files by way of them."""

import io
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxbcd._base.extras import extra
from jaxbcd._files.binary.arrays import ArrayTable
from jaxbcd._files.binary.damage import damage_explained
from jaxbcd._files.cells import usual_kind
from jaxbcd._files.limits import require_within_limits
from jaxbcd._files.options import Options
from jaxbcd._files.table import label
from jaxbcd._files.text.numbers import signal_in, trend_in
from jaxbcd._files.text.rows import HEAD_LINES
from jaxbcd._files.text.text_table import stamps_in

if TYPE_CHECKING:
    from pandas import DataFrame, Series


class FrameTable(ArrayTable):
    """The columns in their order, then the index if it has a name or is more than row numbers."""

    def __init__(self, frame: "DataFrame", options: Options, notices: list[str]) -> None:
        import pandas as pd

        super().__init__()
        self._options, self._notices = options, notices
        require_within_limits(rows=len(frame), columns=frame.shape[1])
        if frame.empty:
            raise ValueError("It is empty. Give a row for each sample.")
        self._index = frame.index.to_numpy() if frame.index.dtype.kind in "iu" else None
        is_numbered = list(frame.columns) == list(range(frame.shape[1]))
        for name, series in frame.items():
            self._add_series("" if is_numbered else name, series)
        for level in map(frame.index.get_level_values, range(frame.index.nlevels)):
            if level.name is not None or level.dtype.kind not in "iu":
                self._add_series(level.name or "index", pd.Series(level), spare=True)

    def _add_series(self, title: Any, series: "Series", **details: Any) -> None:
        levels = tuple(map(str, title if isinstance(title, tuple) else (title,)))
        name = " ".join(" ".join(levels).split())
        if getattr(series.dtype, "tz", None):
            series = series.dt.tz_convert(None)
        if isinstance(series.dtype, np.dtype) and series.dtype.kind in "biufcmM":
            self.add(name, series.to_numpy(), aliases=levels, **details)
        elif series.dtype.kind in "biuf":
            self.add(name, series.to_numpy(float, na_value=np.nan), aliases=levels, **details)
        else:
            cells = series.to_numpy(object, na_value="")
            head = [str(cell) for cell in cells[:HEAD_LINES]]
            details |= {"kind": usual_kind(head), "trend": trend_in(head)}
            self.add(name, cells, aliases=levels, **details)

    def _cells(self, index: int) -> "Series":
        import pandas as pd

        values = self._values[index]
        if values.dtype.kind == "M":
            values = np.datetime_as_string(values, "D")  # The dates that go with clock times.
        lines = np.arange(1, len(values) + 1)
        return pd.Series(list(map(str, values)), lines, object, label(self.columns, index))

    def _signal(self, index: int, is_maskable: bool) -> np.ndarray:
        if self._values[index].dtype != object:
            return self._values[index]
        return signal_in(
            self._cells(index), self._options.decimal, False, is_maskable, self._notices
        )

    def _numbers(self) -> np.ndarray | None:
        # dropna() and filters leave their gaps in the index.
        counted = super()._numbers()
        return self._index if counted is None else counted

    def _stamps(self, time: Sequence[int]) -> np.ndarray:
        if self._values[time[-1]].dtype != object:
            return super()._stamps(time)
        cells, kind = [self._cells(index) for index in time], self.columns[time[0]].kind
        return stamps_in(cells, kind, self._options, False, self._notices)


def parquet_frame(raw: bytes) -> "DataFrame":
    parquet = extra("pyarrow.parquet", "Reading a Parquet file")
    extra("pandas", "Reading a Parquet file")
    with damage_explained("Parquet"):
        file = parquet.ParquetFile(io.BytesIO(raw))
        groups = list(map(file.metadata.row_group, range(file.num_row_groups)))
        # Lists in cells are no signals, and their length is not declared.
        fields = [field for field in file.schema_arrow if not field.type.num_fields]
        rows = sum(group.num_rows for group in groups)
        require_within_limits(rows=rows, columns=file.metadata.num_columns)
        fixed = sum(
            max(8, getattr(field.type, "byte_width", 8)) for field in fields if _is_fixed(field)
        )
        size = max(rows * max(fixed, 8 * len(fields)), sum(g.total_byte_size for g in groups))
        require_within_limits(size=size)
        names = [field.name for field in fields]
        # As a dictionary, a string that repeats is unpacked once.
        file = parquet.ParquetFile(io.BytesIO(raw), read_dictionary=names)
        return file.read(names, use_pandas_metadata=True).to_pandas()


def _is_fixed(field: Any) -> bool:
    return str(field.type).startswith(("fixed_size_binary", "decimal"))
