"""A record on an even grid and without gaps, as a Fourier transform needs it."""

import numpy as np
from jaxtyping import Float

from jaxbcd._base.arrays import Numbers
from jaxbcd._filters import Hold
from jaxbcd._records.data import Data

Signals = Float[np.ndarray, "samples columns"]


def evenly_sampled(data: Data, hold: Hold) -> tuple[Signals, float]:
    """The columns of u, y and any reference, and the share of the band that is left intact."""
    t, dt = np.asarray(data.times, float), float(data.dt)
    grid = dt * np.arange(len(t))
    outputs = np.asarray(data.y, float).reshape(len(t), -1)
    inside, intact = np.ones(len(t), bool), 1.0
    if data.mask is not None or data.t is not None:
        filled = []
        for y, seen in zip(outputs.T, data._observed.reshape(outputs.shape).T, strict=True):
            stamps = grid[seen] if data.t is None else t[seen]
            if len(stamps) < 2:
                raise ValueError(
                    "An output was observed fewer than two times. Leave out that output or record."
                )
            # Whole periods must stay whole.
            if data.hold != "periodic":
                inside &= (grid > stamps[0] - dt / 2) & (grid < stamps[-1] + dt / 2)
            filled.append(np.interp(grid, stamps, y[seen]))
            intact = min(intact, _intact_share(stamps / dt, grid[inside] / dt))
        outputs = np.column_stack(filled)
    inputs = (x for x in (data.u, data.reference) if x is not None)
    u, *reference = (_inputs_on(grid, x, data, hold) for x in inputs)
    return np.hstack([u, outputs, *reference])[inside], intact


def _inputs_on(
    grid: Float[np.ndarray, " samples"], inputs: Numbers, data: Data, hold: Hold
) -> Signals:
    values = np.asarray(inputs, float)
    if data.t is None:
        return values
    t, dt = np.asarray(data.t, float), float(data.dt)
    if hold != "zoh":
        return np.column_stack([np.interp(grid, t, column) for column in values.T])
    # The mean over each new interval, so that no area is lost.
    edges, ends = np.append(t, t[-1] + dt), np.append(grid, grid[-1] + dt)
    integrals = np.pad(np.cumsum(np.diff(edges)[:, None] * values, axis=0), ((1, 0), (0, 0)))
    return np.column_stack([np.diff(np.interp(ends, edges, part)) / dt for part in integrals.T])


def _intact_share(stamps: Float[np.ndarray, " seen"], grid: Float[np.ndarray, " samples"]) -> float:
    """Interpolating at a and b from two samples errs by ω²ab/2; keep the mean within 5 %."""
    if not len(grid):
        raise ValueError("The outputs were observed at separate times. Estimate each by itself.")
    after = np.clip(np.searchsorted(stamps, grid), 1, len(stamps) - 1)
    reach = np.mean(np.abs((stamps[after] - grid) * (grid - stamps[after - 1])))
    return min(1.0, np.sqrt(0.1 / max(reach, 1e-12)) / np.pi)
