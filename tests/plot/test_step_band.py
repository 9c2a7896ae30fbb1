"""The band of the step response in a report."""

import numpy as np
import oracle
import pytest

import jaxbcd as jb

Figure = pytest.importorskip("matplotlib.figure").Figure


def test_the_band_is_the_spread_of_the_step_responses_that_the_fit_allows():
    rng, times = np.random.default_rng(0), 0.1 * np.arange(400)
    u = oracle.steps(rng, 400, 15)
    y = oracle.respond([-1, 2], [1, 1.2, 1], u, times, 0.53) + 0.1 * rng.standard_normal(400)
    result = jb.fit(data := jb.Data(u, y, 0.1), [jb.Order(2, 1, delay=(0, 1))])
    figure = jb.plot.report(result, data, figure=Figure((15, 9)))
    (ax,) = (ax for ax in figure.axes if ax.get_title("left") == "Step response")
    corners = ax.collections[0].get_paths()[0].vertices
    t = np.unique(corners[:, 0])[::100]
    halves = [np.ptp(corners[corners[:, 0] == at, 1]) / 2 for at in t]
    drawn = rng.multivariate_normal(result.params, result.covariance, 1000)
    steps = [oracle.respond([b1, b0], [a2, a1, 1], 1 + 0 * t, t, d) for a1, a2, b0, b1, d in drawn]
    # 1,000 draws give a spread to 2.2 %.
    np.testing.assert_allclose(halves, 1.96 * np.std(steps, axis=0), rtol=0.08, atol=1e-12)
