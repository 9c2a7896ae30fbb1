"""Text as oscilloscopes, loggers and other programs write it."""

import numpy as np
import pytest

from jaxbcd._files.read import read_with_details

U, Y = np.random.default_rng(0).normal(size=(2, 20)).round(4)


def rows(form):
    """`t` is in seconds and `ms` in milliseconds, 0.25 s apart."""
    samples = enumerate(zip(U, Y, strict=True))
    return "".join(form.format(n=n, t=n / 4, ms=250 * n, u=u, y=y) + "\n" for n, (u, y) in samples)


def labview(form):
    return (
        "LabVIEW Measurement\t\nWriter_Version\t2\nDate\t2025/01/20\n***End_of_Header***\t\n\t\n"
        "Channels\t2\t\t\nSamples\t20\t20\t\nY_Unit_Label\tN\tg\t\nX0\t0.0E+0\t0.0E+0\t\n"
        "Delta_X\t0.250000\t0.250000\t\n***End_of_Header***\t\t\t\nX_Value\tForce\tAccel\tComment\n"
    ) + rows(form).replace("\n", "\tfirst hit\n", 1)


MONITOR = "14:02:{t:06.3f} -> "
SIDE_BY_SIDE = "Record Length,20,,\nSample Interval,0.25,,\nSource,CH1,,\n" + ",,,\n" * 17
# The text, and its period with the unit.
SAVED = {
    "labview": (labview("{t}\t{u}\t{y}"), 0.25, "s"),
    "labview without time": (labview("\t{u}\t{y}"), 0.25, "s"),
    "labview with decimal commas": (labview("\t{u}\t{y}").replace(".", ","), 0.25, "s"),
    "labview with commas": (labview("\t{u}\t{y}").replace("\t", ","), 0.25, "s"),
    "rigol": (
        "X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-1,2.5e-01,\n" + rows("{n},{u},{y},"),
        0.25,
        "s",
    ),
    "older rigol": ("X,CH1,CH2,\nSecond,Volt,Volt,\n" + rows("{t},{u},{y},"), 0.25, "s"),
    "keysight": ("x-axis,1,2\nsecond,Volt,Volt\n" + rows("{t:+E},{u:+E},{y:+E}"), 0.25, "s"),
    "siglent": (
        "Record Length,Analog:20\nSource,CH1,CH2\nSecond,Value,Value\n" + rows("{t},{u},{y}"),
        0.25,
        "s",
    ),
    "picoscope": ("Time,Channel A,Channel B\n(ms),(V),(mV)\n\n" + rows("{ms},{u},{y}"), 250, "ms"),
    "tektronix": (
        "Model,MSO54\nSample Interval,0.25\n\nTIME,CH1,CH2\n" + rows("{t},{u},{y}"),
        0.25,
        "",
    ),
    "tektronix, details at the side": (
        "\n".join(
            map("".join, zip(SIDE_BY_SIDE.split("\n"), rows("{t},{u},{y},").split(), strict=False))
        ),
        0.25,
        "",
    ),
    "yokogawa": (
        '"TraceName","CH1","CH2"\n"HResolution",0.25,0.25\n"HUnit","s","s"\n' + rows(",{u},{y}"),
        0.25,
        "s",
    ),
    "rate in a comment": ("#Sample rate: 0.004kHz\nu,y\n" + rows("{u},{y}"), 0.25, "s"),
    "period in a title": ("Sampling interval;250;ms\nIndex;a;b\n" + rows("{n};{u};{y}"), 0.25, "s"),
    "flight log": ("loopIteration, time (us), a, b\n" + rows("{n}, {ms}, {u}, {y}"), 250, "µs"),
    "ardupilot": ("LineNo,TimeUS,DesRoll,Roll\n" + rows("{n},{ms},{u},{y}"), 250, "µs"),
    "r": ('"t","a","b"\n' + rows('"row {n}",{t},{u},{y}'), 0.25, ""),
    "r with spaces": ('"t" "a" "b"\n' + rows('"{n}" {t} {u} {y}'), 0.25, ""),
    "units in cells": ("time,a,b\n" + rows("{ms} ms,{u}%,{y} l/h"), 250, "ms"),
    "units and decimal commas": ("t;a;b\n" + rows("{t};{u} V;{y} °C").replace(".", ","), 0.25, ""),
    "labels": ("Ready\n" + rows("t:{ms},u:{u},y:{y}") + "t:5000,u:1", 250, ""),
    "labels with spaces": (rows("millis: {ms} pwm: {u} speed: {y}"), 250, "ms"),
    "labels with units": (rows("Time = {ms} ms\tHeater = {u} %\tTemp 1 = {y} °C"), 250, "ms"),
    "labels with close units": (rows("t: {ms} ms Fan: {u}% Temp: {y}°C"), 250, "ms"),
    "period among names": ("a,b,t0 = -1s, tInc = 0.25,\n" + rows("{u},{y},,"), 0.25, ""),
    "monitor": (rows(MONITOR + "{u},{y}") + "14:02:05.000 -> 1", 0.25, "s"),
    "monitor with spaces": (rows(MONITOR + "{u} {y}"), 0.25, "s"),
    "monitor with names": (
        "14:01:59.000 -> Hello\n14:01:59.100 -> a,b\n" + rows(MONITOR + "{u},{y}"),
        0.25,
        "s",
    ),
    "monitor with labels": (rows(MONITOR + "a:{u}\tb:{y}"), 0.25, "s"),
    "stamps in brackets": (rows("[2024-03-05 14:02:{t:06.3f}] {u},{y}"), 0.25, "s"),
    "stamps in brackets, with spaces": (rows("[14:02:{t:06.3f}] {u} {y}"), 0.25, "s"),
    "monitor with a clock of its own": (rows("14:02:00.000 -> ms:{ms},a:{u},b:{y}"), 250, "ms"),
}

PLAIN = rows("{t},{u},{y}").splitlines(keepends=True)
SEGMENT = "\t\nChannels\t2\t\t\nDate\t2025/01/20\t2025/01/20\nX_Value\tForce\tAccel\tComment\n"
PAGE = "Index   time   v(in)   v(out)\n" + "-" * 30 + "\n"
# The text, and what the reader says that it did.
UNTIDY = {
    "blank first rows": ("t,a,b\n-0.5,,\n-0.25,,\n" + "".join(PLAIN), "from line 4 to line 23"),
    "a longer run beside it": (
        "t,u,y,other\n" + rows("{t},{u},{y},1") + ",,,1\n",
        "from line 2 to line 21",
    ),
    "newest first": ("t,a,b\n" + "".join(PLAIN[::-1]), "read from the last"),
    "last row twice": ("t,a,b\n" + "".join(PLAIN) + PLAIN[-1], "line 22, which repeats"),
    "half a first line": ("=~= PuTTY log =~=\n5,0.1\n" + rows("{t},{u},{y}"), "starts on line 3"),
    "segments": (labview("{t}\t{u}\t{y}").replace("\n2.5\t", f"\n{SEGMENT}2.5\t"), "2 segments"),
    "pages": (
        PAGE + rows("{n}\t{t}\t{u}\t{y}\t").replace("\n9\t", f"\n\f\n{PAGE}9\t"),
        "13, 14, which repeat the header",
    ),
}


@pytest.fixture
def load(tmp_path):
    def load(content, **options):
        (tmp_path / "record.txt").write_text(content, "utf-8")
        return read_with_details(tmp_path / "record.txt", **options)

    return load


@pytest.mark.parametrize("step", [1, -1])
def test_a_period_keeps_the_order_of_the_rows_and_tells_if_their_time_falls(load, step):
    reading = load("t,a,b\n" + "".join(PLAIN[::step]), dt=2)
    np.testing.assert_array_equal([reading.data.u[:, 0], reading.data.y], [U[::step], Y[::step]])
    assert ("newest sample" in " ".join(reading.notices)) == (step < 0)


@pytest.mark.parametrize("form", SAVED)
def test_every_form_reads_with_no_options(load, form):
    content, period, unit = SAVED[form]
    reading = load(content)
    np.testing.assert_array_equal([reading.data.u[:, 0], reading.data.y], [U, Y])
    assert (reading.data.dt, reading.data.t, reading.time_unit) == (period, None, unit)


@pytest.mark.parametrize("form", UNTIDY)
def test_what_is_no_sample_is_left_out_with_a_notice(load, form):
    content, notice = UNTIDY[form]
    reading = load(content, **({"time": 0} if form == "half a first line" else {}))
    np.testing.assert_array_equal([reading.data.u[:, 0], reading.data.y], [U, Y])
    assert reading.data.dt == 0.25 and notice in " ".join(reading.notices)


@pytest.mark.parametrize("code", ["9.90E+37", "-9.9e37", "+9.91000000E+37"])
def test_an_overload_is_no_measurement(load, code):
    before, after = "t,u,y\n" + "".join(PLAIN[:5]), "".join(PLAIN[6:])
    reading = load(f"{before}1.25,1,{code}\n{after}")
    assert np.flatnonzero(~reading.data.mask).tolist() == [5] and "overload" in reading.notices[0]
    with pytest.raises(ValueError, match="Line 7 has no value in column 'u'"):
        load(f"{before}1.25,{code},1\n{after}")


@pytest.mark.parametrize(
    ("form", "signals"),
    [
        ("labview", ("Force", "N", "Accel", "g")),
        ("units in cells", ("a", "%", "b", "l/h")),
        ("labels with units", ("Heater", "%", "Temp 1", "°C")),
        ("monitor with names", ("a", "", "b", "")),
    ],
)
def test_names_and_units(load, form, signals):
    found = load(SAVED[form][0])
    assert (*found.inputs, *found.input_units, *found.outputs, *found.output_units) == signals


def test_a_counter_chosen_as_time_counts_the_stated_period(load):
    assert load(SAVED["rigol"][0], time=0).data.dt == 0.25


def test_a_column_with_units_does_not_unsettle_the_default(load):
    assert load("t,a,b,battery\n" + rows("{t},{u},{y},3.3 V")).outputs == ("b",)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t,a,b\n" + rows("{t},{u} V,{y} V") + "5,1 V,500 mV\n", "Line 22 has '500 mV'"),
        (rows("t:{t},u:{u},y:{y}") + "t:5,y:1,u:2\n" + "t:6,u:1,y:2", "Line 21 "),
        (labview("{t}\t{u}\t{y}") + "5\tx\t1\n", "Line 33 has 'x'"),
        ("Sample Interval,0.25\n" + rows(",,,{t},{y},"), "too few columns"),
    ],
    ids=["other unit", "other order", "labview", "one channel"],
)
def test_refusals_keep_the_line(load, content, message):
    with pytest.raises(ValueError, match=message):
        load(content)
