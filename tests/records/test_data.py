import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxbcd as jb

U, Y = np.arange(6.0), np.arange(6.0) ** 2
GAPPY = np.array([0, 1, np.nan, 9, 16, 25])


@pytest.mark.parametrize(
    "convert",
    [list, lambda x: x.astype(int), pd.Series, pd.DataFrame, lambda x: pd.Series(x, dtype="Int64")],
)
def test_everyday_containers_are_accepted(convert):
    data = jb.Data(convert(U), convert(Y), dt=1)
    assert data.y.dtype == np.float64
    assert_array_equal(data.u, U[:, None])
    assert_array_equal(data.y, Y)


def test_booleans_take_the_type_of_the_other_signal():
    data = jb.Data(U > 2, Y.astype(np.float32), dt=1)
    assert data.u.dtype == data.dt.dtype == np.float32
    assert_array_equal(data.u[:, 0], [0, 0, 0, 1, 1, 1])


def test_the_callers_arrays_are_neither_changed_nor_shared():
    y = GAPPY.copy()
    data = jb.Data(U, y, dt=1, mask=np.isfinite(y))
    assert_array_equal(y, GAPPY)
    y[:] = -1
    assert data.y[1] == 1


def test_slices_keep_timing_and_mask():
    part = jb.Data(U, GAPPY, t=[0, 1, 3, 4, 8, 9], mask=np.isfinite(GAPPY))[2:5]
    assert_array_equal(part.times, [0, 1, 5])
    assert_array_equal(part.mask, [False, True, True])


@pytest.mark.parametrize(
    "t, dt",
    [
        (np.cumsum(np.full(1000, 0.1)), 0.1),
        (1.7e9 + 0.01 * np.arange(1000), 0.01),
        (np.round(np.arange(1000) / 1024, 6), 1 / 1024),
        ([float(f"{k / 256:.6g}") for k in range(-20, 980)], 1 / 256),
        (np.round(1.7e9 + np.arange(1000) / 30, 3), 1 / 30),
        (np.arange(1000, dtype=np.float32) / 50, 0.02),
        (1_700_000_000_000_000_000 + 3 * np.arange(1000), 3),
        (pd.date_range("2024-03-31", periods=1000, freq="10s", tz="Europe/Amsterdam"), 10),
        (np.datetime64("2024-01-01") + np.arange(1000) * np.timedelta64(250, "ms"), 0.25),
    ],
)
def test_stamps_that_are_even_up_to_rounding_become_a_period(t, dt):
    data = jb.Data(np.ones(1000), np.ones(1000), t=t)
    assert data.t is None
    assert_allclose(data.dt, dt, rtol=1e-6)


@pytest.mark.parametrize("jitter", [1e-4, 0.3])
def test_real_jitter_is_kept_even_in_unix_time_and_float32(jitter):
    elapsed = np.arange(100) + jitter * np.random.default_rng(0).random(100)
    signal = np.ones(100, np.float32)
    data = jb.Data(signal, signal, t=1.7e9 + elapsed)
    assert_allclose(data.t, elapsed - elapsed[0], atol=1e-5)


@pytest.mark.parametrize(
    "changes, cause",
    [
        ({"y": Y[:-1]}, "6 samples and y has 5"),
        ({"u": np.ones((2, 6))}, r"transposed.*u\.T"),
        ({"u": GAPPY}, r"u is NaN at index 2"),
        ({"y": GAPPY}, r"y is NaN at index 2.*mask=np.isfinite\(y\)"),
        ({"y": GAPPY, "mask": np.ones(6, bool)}, "y is NaN at index 2"),
        ({"y": np.ma.masked_invalid(GAPPY)}, "mask="),
        ({"y": np.where(Y > 20, np.inf, Y)}, "infinite at index 5"),
        ({"y": np.ones((2, 6))}, "transposed"),
        ({"y": list("abcdef")}, "not an array of numbers"),
        ({"u": [], "y": []}, "above zero"),
        ({"dt": 0}, "positive"),
        ({"dt": np.nan}, "positive"),
        ({"dt": U}, "as t="),
        ({"dt": None}, "exactly one of dt and t"),
        ({"t": U}, "exactly one of dt and t"),
        ({"dt": None, "t": [0, 1, 2, 2, 3, 4]}, "repeats at index 3"),
        ({"dt": None, "t": [0, 1, 2, 3, 2, 4]}, "backwards at index 4"),
        ({"dt": None, "t": Y, "hold": "periodic"}, "even sampling"),
        ({"mask": [0, 1, 2, 3, 4, 5]}, "true and false"),
        ({"mask": [True]}, "one value for each sample"),
        ({"hold": "linear"}, '"foh"'),
    ],
)
def test_bad_records_name_their_cause(changes, cause):
    with pytest.raises(ValueError, match=cause):
        jb.Data(**{"u": U, "y": Y, "dt": 1.0, **changes})
