"""PX4's flight logs: a column for each field of each topic."""

import io
from contextlib import redirect_stdout
from functools import cache
from typing import Any

from jaxbcd._base.extras import extra
from jaxbcd._files.binary.channels import ChannelTable
from jaxbcd._files.binary.damage import damage_explained
from jaxbcd._files.limits import Budget, require_within_limits
from jaxbcd._files.options import Options
from jaxbcd._files.table import listed


def ulog_table(raw: bytes, options: Options, notices: list[str]) -> ChannelTable:
    pyulog = extra("pyulog", "Reading a ULog file")
    # pyulog prints its complaints, which would spoil the command's output.
    with damage_explained("ULog"), redirect_stdout(io.StringIO()):
        _require_few_fields(pyulog.ULog(io.BytesIO(raw), parse_header_only=True).message_formats)
        log = pyulog.ULog(io.BytesIO(raw))
        if not log.data_list:
            raise EOFError("it holds no samples")
        clocks = [topic.data["timestamp"].astype(float) for topic in log.data_list]
    if log.file_corruption:
        notices.append("Left out the parts of it that are damaged.")
    if log.dropouts:
        notices.append(f"The logger lost data {len(log.dropouts)} time(s), which leaves gaps.")
    table, budget, topics = ChannelTable("time", "s", options, notices), Budget(), []
    for topic, microseconds in zip(log.data_list, clocks, strict=True):
        topics.append(topic.name + f"_{topic.multi_id}" * bool(topic.multi_id))
        stamps = microseconds / 1e6
        for field, values in topic.data.items():
            if not field.startswith("timestamp") and "_padding" not in field:
                budget.charge(values.shape)
                table.add_channel(f"{topics[-1]}.{field}", stamps, values)
    table.naming_hint = f" Its topics are {listed(topics, 100)}."
    return table


def _require_few_fields(formats: dict[str, Any]) -> None:
    """A short definition can declare any number of fields, by nesting arrays."""

    @cache
    def fields_of(name: str) -> int:
        if name not in formats:
            return 1
        return sum(max(length, 1) * fields_of(kind) for kind, length, _ in formats[name].fields)

    require_within_limits(columns=max(map(fields_of, formats), default=0))
