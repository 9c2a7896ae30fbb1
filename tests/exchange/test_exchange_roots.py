"""Systems of SciPy that are given by their roots."""

import numpy as np
import pytest
from scipy import signal

import jaxbcd as jb


@pytest.mark.parametrize("scale", [1e-3, 1, 1e3, 1e6])
def test_roots_that_are_conjugate_up_to_rounding(scale):
    poles = scale * np.exp(1j * np.pi * (2 * np.arange(4) + 5) / 8)
    (block,) = jb.from_scipy(signal.ZerosPolesGain([], poles, scale**4)).blocks
    expected = signal.butter(4, scale, analog=True)[1]
    np.testing.assert_allclose(block.den, expected / expected[-1], rtol=1e-12)
    with pytest.raises(ValueError, match="complex"):
        jb.from_scipy(signal.ZerosPolesGain([], poles[:3], 1))
