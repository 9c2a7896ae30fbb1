"""Signs of an unstable plant that the best stable model cannot show by its poles."""

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbcd._assessment.dependence import magnitudes
from jaxbcd._base.arrays import namespace
from jaxbcd._base.control import when
from jaxbcd._base.linear import fft_length, matmul
from jaxbcd._filters import size_class
from jaxbcd._objective import Record

# Below this, a segment of the record has under three samples, and its energy is mostly chance.
_FEWEST_SAMPLES = 100


def diverges(energies: Float[Array, "3 segments"], record: Record) -> Bool[Array, ""]:
    """Whether a badly fitted output grows geometrically to its end, and the input does not.

    `energies` are the running sums of squares of the residual, the output and the inputs.
    """
    xp = namespace(energies)
    ends = energies.shape[1] - 1 - np.array([[1], [2], [8]]) * np.arange(4)
    last, before, earlier = xp.moveaxis(-xp.diff(energies[1:, ends]), -1, 0)
    # Unlike outliers, growth keeps its rate, and soon outweighs what came before.
    rate, earlier_rate = last[0] / before[0], before[0] / earlier[0]
    steady = (xp.minimum(rate, earlier_rate) > 4) & (
        xp.abs(xp.log(xp.log(rate) / xp.log(earlier_rate))) < 0.7
    )
    dominant = earlier[0] > energies[1, ends[:, -1]] / np.array([8, 4, 1], energies.dtype)
    unforced = steady & dominant & (last[1] <= 2 * before[1])
    poor = energies[0, -1] > 0.05 * energies[1, -1]
    return unforced.any() & poor & (record.observations > _FEWEST_SAMPLES)


def anticipates(
    error: Float[Array, " samples"], record: Record, poor: Bool[Array, ""]
) -> Bool[Array, ""]:
    """Whether the residual of a `poor` fit is largely a response to inputs still to come.

    That is what an unstable pole looks like when feedback keeps the signals bounded.
    """
    xp, size = namespace(error), fft_length(size_class(len(error)))
    windows = 2 ** np.arange(2, int(np.log2(size / 8)) + 1)

    def test() -> Bool[Array, ""]:
        spectra = xp.fft.rfft(xp.concatenate([record.u, error[None]]), size)
        # With the input's phase alone, each lag holds its own share of the residual's energy.
        phase = spectra[:-1] / magnitudes(spectra[:-1])[1]
        shares = xp.fft.irfft(spectra[-1] * xp.conj(phase), size) ** 2 / xp.sum(error**2)
        within = (np.arange(windows[-1])[:, None] < windows).astype(error.dtype)
        past, future = (
            matmul(side[:, : windows[-1]], within) for side in (shares, shares[:, ::-1])
        )
        chance = (2 * windows + 20).astype(error.dtype) / record.length
        leads = (future > 0.25 + chance) & (future > 3 * past)
        return xp.any(leads & (8 * windows <= record.length))

    return when(poor & (record.observations >= _FEWEST_SAMPLES), test, xp.array(False))
