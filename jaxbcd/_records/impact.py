"""The response from hammer hits: the spectrum of each decay over that of its force.

No window is laid over the response, since that would add damping. Where a hit still rings when its
record ends, or when the next hit comes, the ringing is fitted and continued instead.
"""

import warnings
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

from jaxbcd._base.messages import Message
from jaxbcd._records.hits import SHORTEST_DECAY, Hit, find_hits, force_noise, force_of
from jaxbcd._records.line_fit import (
    FAINTEST,
    STANDS_OUT,
    Columns,
    Noise,
    Spectrum,
    below_nyquist,
    energy,
    fit_lines,
    require_excited,
    with_surplus,
)
from jaxbcd._records.resampling import Signals
from jaxbcd._records.ringing import FREEDOM, Samples, ringing_in

# What never decays draws a warning above this share of the largest response.
_LASTING = 0.05


def impact(records: Sequence[Signals], columns: Columns, _: None = None) -> Spectrum:
    """Each hit is one experiment, at the lines of the longest."""
    found = [(record, _hits_in(record, columns)) for record in records]
    lengths = np.array([hit.stop - hit.start for _, hits in found for hit in hits])
    length = int(lengths.max())
    lines = below_nyquist(length)
    forces = [(record[:, columns.u], hit) for record, hits in found for hit in hits]
    u = np.stack([np.fft.rfft(force_of(*each), length, axis=0) for each in forces], axis=1)
    outputs = [
        [each for record, hits in found for each in _responses(record[:, column], hits, length)]
        for column in range(columns.y.start, columns.y.stop)
    ]
    # These have the axes (samples or lines, hits, outputs).
    decays, noise_y = (np.array([[each[k] for each in y] for y in outputs]).T for k in (0, 1))
    # Scaled so that the noise of one sample has its variance at each line, in every hit.
    rows = np.concatenate([u, np.fft.rfft(decays, axis=0)], -1)[lines] / lengths[:, None] ** 0.5
    noise_u = np.mean([force_noise(*each) for each in forces] / lengths[:, None], axis=0)

    floor = np.maximum(STANDS_OUT * noise_u * len(lengths), FAINTEST)
    active = energy(rows[..., columns.u]) > floor
    require_excited(active)
    excited = active.sum(1) > 0
    rows[..., columns.u] *= active[:, None]
    fit = fit_lines(rows[excited], columns)

    variance = noise_y.mean(1)[excited] + np.abs(fit.response) ** 2 @ noise_u
    freedom = np.full((len(variance), 1), FREEDOM * len(lengths))
    noise = Noise(variance * freedom, np.zeros_like(fit.noise.unexplained), freedom)
    noise = with_surplus(noise, fit.noise, excited)
    # With no reference, what the force leaves unexplained is the misfit. It gives the coherence.
    noise.unexplained[:, columns.y] = noise.misfit
    fit = fit._replace(noise=noise)
    return Spectrum(lines[excited], length, length / lengths.mean(), fit)


def _hits_in(record: Signals, columns: Columns) -> list[Hit]:
    if columns.drive != columns.u:
        raise ValueError(
            'method="impact" takes no reference. Leave the reference out, or use method="local".'
        )
    if not (hits := find_hits(record[:, columns.u])):
        raise ValueError(
            "The input of a record is not a series of hits. Each must begin from rest, last at "
            f"most a tenth of the time to the next, and be followed by {SHORTEST_DECAY} samples or "
            'more. Cut off a hit that is incomplete, or use method="local".'
        )
    return hits


def _responses(
    output: Samples, hits: list[Hit], length: int
) -> Iterator[tuple[Samples, Float[np.ndarray, " lines"]]]:
    """For each hit, its whole response folded into `length` samples, and its noise at each line."""
    output, largest = output.copy(), np.ptp(output) / 2
    for hit in hits:
        first = (hit.end + hit.stop) // 2
        ringing, count = ringing_in(output[first : hit.stop]), hit.stop - hit.start
        if ringing.lasting > _LASTING * largest:
            warnings.warn(
                "The response to a hit does not decay, so the estimate is wrong near the "
                "frequency of what remains. If that is hum or drift, leave those lines out. "
                + Message("Otherwise fit the record itself.", "Otherwise drop --spectral."),
                stacklevel=6,
            )
        response = np.roll(ringing.continued(length, period=length), count)
        response[:count] += output[hit.start : hit.stop] - ringing.level
        # An integrator leaves a step. Folded, a step that lasts for ever is a falling ramp.
        before = output[hit.start : (hit.start + hit.onset + 1) // 2]
        if len(before):
            step, variance = ringing.level - before.mean(), max(ringing.noise.mean(), before.var())
            if step**2 > STANDS_OUT * variance / len(before):
                response -= step * np.arange(length) / length
        output[hit.stop :] -= ringing.continued(len(output) - hit.stop)
        own_lines = below_nyquist(hit.stop - first) / (hit.stop - first)
        yield response, np.interp(below_nyquist(length) / length, own_lines, ringing.noise)
