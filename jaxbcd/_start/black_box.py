"""A record's response at a few points of the right half-plane, from a linear fit of high order.

There a resonance is a gentle slope, so a model can be matched to it from far away. The fit is
A y = B u in a fixed basis, which needs no start. It also gives the error of each value.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxbcd._base.arrays import namespace
from jaxbcd._base.control import running_maximum
from jaxbcd._base.linear import fft_length, gram, inverse_where, matmul
from jaxbcd._filters import as_lines, as_parts
from jaxbcd._objective import Record
from jaxbcd._objective.outputs import over_outputs
from jaxbcd._objective.physical.problem import PhysicalProblem

# From the real axis. On the first ray nothing rings, and the second resolves what does. A response
# has its own lines in place of the second.
_RAYS = np.exp(1j * np.radians([45, 80]))
# On each ray, a value is trusted to this share at best. It covers the bias of the linear fit, and
# the aliases that its conversion to continuous time leaves out.
_FLOORS = np.array([0.05, 0.02])
_POINTS_IN_TIME, _POINTS_ON_LINES = 24, 40
# A value must stand four standard errors from zero, which noise does once in 15,000 times. The
# logarithm of one that is only noise would be wrong by any amount.
_NOISY = 1 / 4
# Each weight of the fit needs this many samples, and more rows than this add nothing to a start.
_SAMPLES_A_WEIGHT, _MOST_ROWS = 6, 2**14
# On a unit diagonal. It leaves the smoothest of the many fits that exact data allow.
_RIDGE = 1e-11
# Of the fixed poles of the basis for a response: light enough to part neighbouring modes.
_BASIS_DAMPING = 0.2


class Targets(NamedTuple):
    """For each stage of a match. A weight is one over the relative error of its value."""

    s: Complex[Array, "*records stages points"]
    values: Complex[Array, "*records stages outputs inputs points"]
    weights: Float[Array, "*records stages outputs inputs points"]


def targets_of(problem: PhysicalProblem, direct: Bool[Array, "outputs inputs"]) -> Targets:
    """In the order of the records. `direct` says where the model has a direct term."""
    of_record = _of_lines if problem.is_spectral else partial(_in_time, direct)
    s, values, variances = (
        namespace(problem).stack(problem.in_order(stacks))
        for stacks in zip(*problem.each(partial(of_record, problem)), strict=True)
    )
    xp, dtype = namespace(values), problem.count.dtype
    shares = variances / abs(values) ** 2
    is_clear = shares < _NOISY**2
    weights = xp.where(is_clear, (shares + _FLOORS[:, None, None, None] ** 2) ** -0.5, 0)
    s, values = (z.astype(np.result_type(dtype, np.complex64)) for z in (s, values))
    return Targets(s, xp.where(is_clear, values, 1), weights.astype(dtype))


def _ratios(
    rows: Float[Array, "weights samples"],
    target: Float[Array, " samples"],
    count: Array,
    used: Bool[Array, " weights"],
    bases: Complex[Array, "1+inputs weights points"],
) -> tuple[Array, ...]:
    """B/A at the points, its variance, the weights of the fit, and the variance that it leaves.

    The first of the `bases` gives 1 − A from the weights, and each other one the B of an input.
    """
    xp, products = namespace(rows, target), gram(rows)
    ridge = max(_RIDGE, 30 * np.finfo(rows.dtype).eps)
    inverse = inverse_where(used, products + ridge * xp.diag(products.diagonal()))
    weights = matmul(inverse, matmul(rows, target))
    noise = ((target - matmul(weights, rows)) ** 2).sum() / xp.maximum(count - used.sum(), 1)
    sums = (weights[:, None] * bases).sum(axis=1)
    values = sums[1:] / (1 - sums[0])
    slopes = (bases[1:] + values[:, None] * bases[0]) / (1 - sums[0])
    spread = sum((matmul(inverse, part) * part).sum(axis=1) for part in (slopes.real, slopes.imag))
    return values, noise * abs(spread), weights, noise


def _in_time(direct: Array, problem: PhysicalProblem, record: Record) -> tuple[Array, ...]:
    """An ARX model, whose fading sums of the past serve poles that are slow beside the sampling."""
    xp, samples, dtype = namespace(record), record.y.shape[-1], record.y.dtype
    u, dt, first = _on_even_grid(record)
    length, lag = samples - first, np.arange(int(np.clip(3 * problem.plant.model._states, 6, 48)))
    memories = len(lag) / 2 * 3.0 ** np.arange(int(np.log(2 * samples / len(lag)) / np.log(3)) + 1)
    # The longest memory and the slowest point are half the record. Aliases rise beyond 1.5/dt.
    sizes = 2 / (length * dt) * (0.75 * record.length) ** np.linspace(0, 1, _POINTS_IN_TIME)
    s = (_RAYS[:, None] * sizes).ravel()
    back, fades = xp.exp(-s * dt), np.exp(-1 / memories)[:, None]
    basis = xp.concatenate([back ** lag[:, None], fades * back / (1 - fades * back)])
    hold = (1 - back) / (s * dt) if record.clock.hold == "zoh" else 1
    places, size = np.arange(0, samples, -(-samples // _MOST_ROWS)), fft_length(2 * samples)
    taps = np.fft.rfft(fades ** np.arange(samples) * (np.arange(samples) > 0), size)

    def past(signals: Array) -> Float[Array, "signals basis places"]:
        recent = xp.pad(signals, ((0, 0), (len(lag), 0)))[:, len(lag) + places - lag[:, None]]
        slow = xp.fft.irfft(xp.fft.rfft(signals, size)[:, None] * taps, size)[..., places]
        return xp.concatenate([recent, slow.astype(dtype)], axis=1)

    # What came before the record, and a trend, are one more signal and two more rows.
    at_rest = record.level is None and not problem.trend and record.clock.hold != "periodic"
    elapsed = xp.asarray(np.arange(samples) - first, dtype)
    of_inputs = past(xp.concatenate([u, (elapsed == 0)[None].astype(dtype)]))
    trends = xp.stack([elapsed >= 0, elapsed / length])[:, places].astype(dtype)
    room = record.length / (_SAMPLES_A_WEIGHT * (len(u) + 2 - at_rest))
    is_short = xp.concatenate([lag <= xp.maximum(room, 2), 2 * memories < length])
    is_past = np.arange(len(basis)) > 0
    owners = np.eye(len(u) + 1, len(u) + 2)[..., None, None]
    bases = xp.pad((owners * basis).reshape(len(u) + 1, -1, len(s)), ((0, 0), (0, 2), (0, 0)))

    def of_output(alone: Record, direct: Array) -> tuple[Array, Array]:
        y, seen = _filled(alone, elapsed * dt)
        # Under feedback the present input knows the present noise, so it counts only if it must.
        now = (direct | (record.clock.hold != "zoh"))[:, None]
        used = xp.concatenate([is_past[None], is_past | now, np.full((1, len(basis)), not at_rest)])
        used = xp.append(used & is_short, np.array([not at_rest, problem.trend > 1]))
        rows = xp.concatenate([past(y[None]), of_inputs]).reshape(-1, len(places))
        rows, seen = xp.concatenate([rows, trends]), seen[places]
        values, variances, weights, _ = _ratios(
            rows * seen, y[places] * seen, seen.sum(), used, bases
        )
        present = weights[len(basis) :: len(basis)][: len(u), None]
        return present + (values - present) / hold, variances

    found = over_outputs(of_output, record, direct)
    by_ray = (xp.moveaxis(part.reshape(*part.shape[:2], len(_RAYS), -1), 2, 0) for part in found)
    return s.reshape(len(_RAYS), -1), *by_ray


def _on_even_grid(record: Record) -> tuple[Float[Array, "inputs samples"], Array, Any]:
    """The inputs, their period, and the first sample. Uneven ones are averaged over each cell."""
    xp, t, samples = namespace(record), record.clock.t, record.y.shape[-1]
    if t is None:
        return record.u, record.clock.dt, record.clock.first
    dt = t[-1] / (samples - 1)
    areas = xp.pad(xp.cumsum(record.u[:, :-1] * xp.diff(t), axis=1), ((0, 0), (1, 0)))
    edges = dt * np.arange(samples + 1, dtype=t.dtype)
    return xp.stack([xp.diff(xp.interp(edges, t, area)) / dt for area in areas]), dt, 0


def _filled(record: Record, times: Array) -> tuple[Float[Array, " samples"], Array]:
    """One output at these times, drawn straight across its gaps; and where it was observed."""
    xp, samples = namespace(record), len(record.y)
    weight = record.seen if record.weight is None else record.weight
    # A robust fit has weights between 0 and 1, and distrusts what it gives less than half.
    seen, places, own = weight > 0.5, np.arange(samples), record.clock.times(samples)
    y = record.y / xp.where(seen, weight, 1)
    before = running_maximum(xp.where(seen, places, xp.argmax(seen)))
    after = samples - 1 - running_maximum(xp.where(seen[::-1], places, xp.argmax(seen[::-1])))[::-1]
    share = (own - own[before]) / xp.where(after > before, own[after] - own[before], np.inf)
    y = (y[before] + share * (y[after] - y[before])) * record.clock.present(samples)
    if record.clock.t is None:
        return y, seen.astype(y.dtype)
    return xp.interp(times, own, y), xp.interp(times, own, seen.astype(y.dtype))


def _of_lines(problem: PhysicalProblem, record: Record) -> tuple[Array, ...]:
    """A rational function for each channel, in partial fractions that are spread like the lines."""
    xp, omega, model = namespace(record), record.clock.omega, problem.plant.model
    assert omega is not None
    lines = (omega > 0).sum()

    def spread(count: int) -> Array:
        """The places of this many lines, evenly through the list."""
        return len(omega) - 1 - xp.round(np.linspace(0, 1, count) * (lines - 1)).astype(int)

    pairs = (model._states or len(model.param_names)) // 2 + 3
    corners, chosen = omega[spread(2 * pairs + 1)[1::2], None], spread(_POINTS_ON_LINES)
    # Sizes that are even in the logarithm serve a linear sweep too.
    lowest = omega[chosen[-1]]
    s = _RAYS[0] * lowest * (omega[-1] / lowest) ** np.linspace(0, 1, _POINTS_ON_LINES)

    def basis(s: Array) -> Complex[Array, "basis points"]:
        ratio = s / corners
        fractions = 1 / (ratio**2 + 2 * _BASIS_DAMPING * ratio + 1)
        return xp.concatenate([fractions, ratio * fractions, xp.stack([1 + 0 * s, s])])

    on_lines, on_ray = basis(1j * omega), basis(s)
    bases = xp.stack([xp.concatenate([on_ray * own, on_ray * (1 - own)]) for own in (1, 0)])
    is_fraction = np.arange(len(on_ray)) < 2 * pairs
    used = np.r_[is_fraction, is_fraction | True]

    def of_channel(alone: Record, factors: Array) -> tuple[Array, Array]:
        y, factors = as_lines(alone.y), factors[::2]
        rows = as_parts(xp.concatenate([y * on_lines, factors * on_lines]))
        values, variances, _, noise = _ratios(rows, alone.y, alone.observations, used, bases)
        measured = y[chosen] / factors[chosen], 2 * noise / factors[chosen] ** 2
        return xp.stack([values[0], measured[0]]), xp.stack([variances[0], measured[1]])

    factors = record.seen.astype(omega.dtype) if record.factors is None else record.factors
    factors = xp.broadcast_to(factors, record.y.shape).reshape(-1, record.y.shape[-1])
    found = over_outputs(of_channel, record, factors)
    by_stage = (xp.moveaxis(part, 1, 0).reshape(2, *record.y.shape[:2], -1) for part in found)
    return xp.stack([s, 1j * omega[chosen]]), *by_stage
