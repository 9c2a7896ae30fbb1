"""The inner products of a block's signals on a response, against their closed form."""

import numpy as np
import pytest
from systems import complex_noise

import jaxbcd as jb
from jaxbcd._base.arrays import on_host
from jaxbcd._fitting.planning import plan_fit
from jaxbcd._fitting.task import posed
from jaxbcd._objective import signal_products


@pytest.mark.parametrize("of_regressors", [False, True])
def test_moments_give_the_gram_matrix(of_regressors):
    rng, omega = np.random.default_rng(0), np.geomspace(0.01, np.pi, 40)
    num, lags, delay = [0.3, -2, 1], [0.5, 3, 4, 1], 0.7
    block = jb.TransferFunction(num, [*lags, 0], delay, delay_range=(0, 2))
    frf = jb.FrequencyData(complex_noise(rng, 40), omega=omega, std=rng.uniform(1, 2, 40))
    options = dict.fromkeys(("inputs", "solver", "fixed", "bounds"))
    plan, task = plan_fit(frf, block, offset=False, initial_state="zero", **options)
    problem, _, x, _ = posed(plan, on_host(task))
    found = problem.total(lambda record: signal_products(problem, x, record, of_regressors))

    s, measured = 1j * omega, np.asarray(frf.response)
    unit = np.exp(-s * delay) / (s * np.polyval(lags, s))
    fitted = unit * np.polyval(num, s)
    by_a = -(measured if of_regressors else fitted) / np.polyval(lags, s)
    rows = [by_a * s**k for k in (1, 2, 3)] + [unit * s**k for k in (0, 1, 2)]
    rows = np.array([*rows, -s * fitted, measured - fitted]) / np.asarray(frf.std)
    expected = (rows.conj() @ rows.T).real

    def without_units(gram):
        return gram / np.sqrt(np.outer(gram.diagonal(), gram.diagonal()))

    np.testing.assert_allclose(without_units(found), without_units(expected), atol=1e-12)
