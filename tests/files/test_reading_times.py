"""Time stamps in text tables, against elapsed times worked out by hand."""

import numpy as np
import pytest

from jaxbcd._files.read import read, read_with_details


@pytest.fixture
def load(tmp_path):
    def load(stamps, header="time;u;y", separator=";", **options):
        path = tmp_path / "record.csv"
        rows = [separator.join([stamp, "1", "2"]) for stamp in stamps.split("|")]
        path.write_text("\n".join([header, *rows]))
        return read_with_details(path, **options).data

    return load


@pytest.mark.parametrize(
    ("stamps", "expected"),
    [
        ("2024-02-28 23:59:59|2024-02-29|2024-02-29T00:00:00.25", [1, 1.25]),
        ("2024-01-01T00:00:00.000000001Z|2024-01-01T00:00:00.000000004Z", [3e-9]),
        ("2024-03-31T01:59:00+01:00|2024-03-31T03:00:00+02:00|2024-03-31T01:02:00Z", [60, 180]),
        ("2024-01-01 10:00 -0330|2024-01-01 14:00 UTC", [1800]),
        ("2024-01-01 10:00:00 CET|2024-01-01 10:00:02,5 CET", [2.5]),
        ("20240101T235959|20240102T000001", [2]),
        ("2024/1/2 9:00|2024/1/3 9:01", [86460]),
        ("31.01.2024 23:00|01.02.2024 01:00", [7200]),
        ("04.03.2025 23:00|05.03.2025 01:00", [7200]),
        ("1/31/2024 11:59 PM|2/1/2024 12:01 AM|2/1/2024 12:01 PM", [120, 43320]),
        ("01/02/2024 10:00:00|01/02/2024 10:00:09", [9]),
        ("31-Jan-2024 23:59:00|01-Feb-2024 00:00:00", [60]),
        ("January 31, 2024|February 2, 2024", [172800]),
        ("23:59:58|23:59:59.5|00:00:03", [1.5, 5]),
        ("03/05/2024 11:58:00:000|03/05/2024 11:58:02:500", [2.5]),
        ("23:00:00|25:00:00", [7200]),
        ("0 days 23:00:00|1 days 00:00:00.5", [3600.5]),
        ("00:59.5|01:00.0", [0.5]),
        ("1700000000.000000001|1700000000.001000002|1700000000.003", [0.001000001, 0.002999999]),
        ("1700000000000000001|1700000000000000004|1700000000000000011", [3, 10]),
        ("1700000000,1|1700000000,2", [0.1]),
    ],
)
def test_elapsed_time(load, stamps, expected):
    np.testing.assert_allclose(load(stamps).times, [0, *expected], rtol=1e-15)


@pytest.mark.parametrize("form", ["{!r}", "{:.3f}", "{:.18e}"])
def test_even_unix_times_stay_even(load, form):
    data = load("|".join(form.format(1.7e9 + 0.123 + 0.001 * index) for index in range(500)))
    assert data.t is None
    # A float64 holds these stamps to 2.4e-7 s, over a span of 0.5 s.
    np.testing.assert_allclose(data.dt, 0.001, rtol=5e-7)


@pytest.mark.parametrize("form", ["{:.11f}", "{:.8g}"])
def test_stamps_that_were_float32_stay_even(load, form):
    stamps = np.float32(-0.4 + 8e-5 * np.arange(900)).tolist()
    data = load("|".join(map(form.format, stamps)))
    assert data.t is None and data.dt == pytest.approx(8e-5, rel=1e-6)


def test_late_jitter_is_not_taken_for_float32(load):
    stamps = 50_000 + 0.1 * np.arange(50) + 0.002 * np.random.default_rng(0).random(50)
    assert load("|".join(map(str, stamps))).t is not None


@pytest.mark.parametrize(
    ("stamps", "notice"),
    [(45_700 + np.arange(9) / 288, "spreadsheet dates.* 300"), (2.0 ** np.arange(9), "frequenc")],
)
def test_numbers_that_may_be_no_seconds_keep_their_unit_with_a_notice(tmp_path, stamps, notice):
    path = tmp_path / "record.csv"
    np.savetxt(path, np.column_stack([stamps, np.sin(stamps), np.ones(9)]), header="time u y")
    with pytest.warns(UserWarning, match=notice):
        np.testing.assert_allclose(read(path).times, stamps - stamps[0], atol=1e-9)


@pytest.mark.parametrize(("dayfirst", "days"), [(True, 1), (False, 31)])
def test_dayfirst(load, dayfirst, days):
    assert load("01/02/2024|02/02/2024", dayfirst=dayfirst).dt == days * 86400


@pytest.mark.parametrize(
    ("header", "separator"), [("Date;Time;u;y", ";"), ("date time u y", " "), ("time u y", " ")]
)
@pytest.mark.parametrize("time", [None, "time"])
def test_dates_and_clock_times_in_two_columns(load, header, separator, time):
    stamps = "2024-01-01 10:00|2024-01-03 10:01".replace(" ", separator)
    assert load(stamps, header, separator, time=time).dt == 2 * 86400 + 60


@pytest.mark.parametrize(
    ("stamps", "message"),
    [
        ("01/02/2024|02/02/2024", "Line 3 .* dayfirst option"),
        ("10:00|10:01", "Line 2 .* minutes and seconds"),
        ("2024-02-28|2024-02-29|2024-02-30", "Line 4 .* no date"),
        ("2024-01-01||2024-01-03", "Line 3 .* not a time stamp"),
        ("2024-01-01 25:00|2024-01-02 02:00", "Line 2 .* no time"),
        ("10:00:00|10:00:01|10:61:00", "Line 4 .* not a time stamp"),
        ("2024-01-01 10:00|2024-01-01 11:00|12:00:00", "Line 4 .* some stamps have a date"),
        ("2024-01-01 10:00Z|2024-01-01 11:00", "Line 3 .* time zone"),
        ("2024-03-31 01:00 CET|2024-03-31 03:00 CEST", "Line 3 .* time zone"),
        ("10:00:05|10:00:04", "backwards on line 3"),
        ("59:59.5|00:00.0", "backwards on line 3"),
    ],
)
def test_doubtful_stamps_are_refused(load, stamps, message):
    with pytest.raises(ValueError, match=message):
        load(stamps)


@pytest.mark.parametrize(
    "stamps",
    [
        "2024-03-05 00:00:00;23:59:00|2024-03-06 00:00:00;00:01:00",
        "3/15/2024 12:00:00 AM;11:59:00 PM|3/16/2024 12:00:00 AM;12:01:00 AM",
        "2024-03-05 23:59:00;00:00:00|2024-03-06 00:01:00;00:02:00",
    ],
)
def test_dates_with_a_time_of_their_own_beside_clock_times(load, stamps):
    assert load(stamps, "date;time;u;y").dt == 120


@pytest.mark.parametrize(("next_day", "dayfirst"), [("03/06/24", False), ("04/05/24", True)])
def test_the_suggested_order_of_dates_skips_no_month(load, next_day, dayfirst):
    with pytest.raises(ValueError, match=f"Try: .*dayfirst={dayfirst}"):
        load(f"03/05/24 23:59:00|{next_day} 00:01:00")
