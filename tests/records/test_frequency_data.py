"""The constructor of `FrequencyData`, and what it does as a container."""

import jax
import numpy as np
import pytest

import jaxbcd as jb

OMEGA = np.array([3.0, 1.0, 10.0, 0.5, 30.0])
H = 1 / (1j * OMEGA + 1)
MATRIX = H[:, None, None] * np.arange(1, 7).reshape(2, 3)


def full():
    levels = np.arange(1.0, 6.0)
    return jb.FrequencyData(
        MATRIX, omega=OMEGA, std=levels, weight=2 * levels, coherence=np.outer(1 / levels, [1, 0.5])
    )


def test_hertz_and_omega_name_the_same_lines():
    frf = jb.FrequencyData(H, hertz=OMEGA)
    np.testing.assert_allclose(frf.omega, 2 * np.pi * OMEGA)
    np.testing.assert_allclose(frf.hertz, OMEGA)
    assert len(frf) == 5 and frf.std is frf.weight is frf.coherence is None
    assert "5 lines from 0.5 to 30 Hz" in repr(frf)


def test_levels_go_with_the_lines_even_where_numpy_would_take_the_inputs():
    frf = jb.FrequencyData(MATRIX[:3], omega=OMEGA[:3], std=[1, 2, 3], weight=4)
    assert frf.std.shape == frf.weight.shape == (3, 2, 3)
    np.testing.assert_array_equal(frf.std[:, 1, 0], [1, 2, 3])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"omega": None}, "exactly one"),
        ({"hertz": OMEGA}, "exactly one"),
        ({"omega": -OMEGA}, "negative"),
        ({"omega": 0 * OMEGA}, "zero throughout"),
        ({"omega": 1j * OMEGA}, "complex"),
        ({"omega": np.ones((5, 2))}, "flat list"),
        ({"omega": [1, 2, np.inf, 4, 5]}, "infinite at index 2"),
        ({"response": np.where(OMEGA == 1, np.inf, H)}, "infinite at index 1"),
        ({"response": np.nan * H}, "NaN at every line"),
        ({"response": H[:4]}, "same length"),
        ({"response": np.moveaxis(MATRIX, 0, -1)}, r"moveaxis\(response, 2, 0\)"),
        ({"response": MATRIX[..., None]}, "vmap"),
        ({"response": "gain"}, "not an array of numbers"),
        ({"std": 0}, "std is zero"),
        ({"std": -OMEGA}, "std is negative"),
        ({"std": np.nan}, "NaN"),
        ({"std": [1, 2]}, "std has shape"),
        ({"weight": "inverse"}, '"relative"'),
        ({"weight": -1}, "negative"),
        ({"weight": 0}, "zero throughout"),
        ({"response": H * (OMEGA > 1), "weight": "relative"}, "zero at some line"),
        ({"coherence": [1, 1]}, "coherence has shape"),
    ],
)
def test_bad_arguments(changes, message):
    with pytest.raises(ValueError, match=message):
        jb.FrequencyData(**{"response": H, "omega": OMEGA} | changes)


def test_band_includes_its_ends_and_keeps_the_order():
    np.testing.assert_array_equal(full().band(omega=(1, 10)).omega, [3, 1, 10])
    np.testing.assert_array_equal(full().band(omega=(None, 1)).omega, [1, 0.5])
    in_hertz = jb.FrequencyData(H, hertz=OMEGA).band(hertz=(10, None))
    np.testing.assert_allclose(in_hertz.hertz, [10, 30])
    for band, message in [({}, "Give the band"), ({"omega": 3}, "low"), ({"omega": (4, 5)}, "No")]:
        with pytest.raises(ValueError, match=message):
            full().band(**band)


@pytest.mark.parametrize("lines", [slice(1, None, 2), [4, 0], OMEGA > 2])
def test_indexing_cuts_every_array_alike(lines):
    whole = full()
    for name in ("response", "omega", "std", "weight", "coherence"):
        expected = np.asarray(getattr(whole, name))[lines]
        np.testing.assert_array_equal(getattr(whole[lines], name), expected)
    assert jb.FrequencyData(H, omega=OMEGA, weight="relative")[lines].weight == "relative"


@pytest.mark.parametrize("lines", [0, (slice(None), 0)])
def test_only_lines_are_picked(lines):
    with pytest.raises(ValueError, match="Pick lines"):
        full()[lines]


def test_it_is_immutable_and_shares_nothing_with_the_caller():
    given = {"response": H.copy(), "omega": OMEGA.copy(), "std": OMEGA.copy()}
    frf = jb.FrequencyData(**given)
    frf.band(omega=(1, 3))
    for name, original in (("response", H), ("omega", OMEGA), ("std", OMEGA)):
        np.testing.assert_array_equal(given[name], original)
        given[name][:] = 0
        np.testing.assert_array_equal(getattr(frf, name), original)
        with pytest.raises(AttributeError, match="immutable"):
            setattr(frf, name, original)


@pytest.mark.parametrize("settings", [{}, {"method": "h1"}, {"period": 100}])
def test_estimating_alters_no_array(settings):
    u = 3 + np.tile(np.random.default_rng(0).normal(size=100), 3)
    y, before = 2 * u, u.copy()
    data = jb.Data(u, y, 0.1, reference=u)
    jb.FrequencyData.estimate(data, **settings)
    for signal in (u, y / 2, data.u[:, 0], data.y / 2, data.reference[:, 0]):
        np.testing.assert_array_equal(signal, before)


def test_it_is_a_pytree_that_may_be_built_under_a_transform():
    def built(response):
        return jb.FrequencyData(response, omega=OMEGA, std=0.1, weight="uniform")

    batch = jax.jit(jax.vmap(built))(np.stack([H, 2 * H]))
    assert batch.response.shape == batch.std.shape == (2, 5) and batch.weight == "uniform"
    second = jax.tree.map(lambda leaf: leaf[1], batch)
    assert jax.tree.structure(second) == jax.tree.structure(built(H))
    np.testing.assert_array_equal(second.response, 2 * H)
    slope = jax.grad(lambda gain: built(gain * H).response.real.sum())(1.0)
    assert slope == pytest.approx(H.real.sum())
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda frf: frf.band(omega=(1, 3)))(second)
