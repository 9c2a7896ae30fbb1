"""Modes outside the band of a response, which stand in for all that lies there.

The band shows only their skirts. Many sets of poles fit those alike, so their values may drift
without end, while the modes inside the band stay put.
"""

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbcd._assessment.diagnosis import Diagnosis
from jaxbcd._assessment.statistics import Statistics
from jaxbcd._assessment.verdict import Verdict, verdict
from jaxbcd._base.arrays import namespace
from jaxbcd._base.control import choose, when
from jaxbcd._base.linear import inverse_where
from jaxbcd._objective import Limits, Problem, Separable
from jaxbcd._objective.lines import line_factors
from jaxbcd._results.status import Status
from jaxbcd._solvers import Run

# Drifting stand-ins keep the rest from coming quite to rest. It must be within this many standard
# errors of its minimum.
_SETTLED = 0.01


def outside_band(problem: Separable, x: Float[Array, " unknowns"]) -> Bool[Array, " blocks"]:
    """Which blocks are modes whose natural frequency, or both real poles, lie beyond the lines."""
    xp, (group, *_) = namespace(problem, x), problem.groups
    if not _has_modes_and_lines(problem):
        return xp.zeros(problem.layout.blocks, bool)
    counts = group.seen[:, ::2]
    if group.factors is not None:
        counts = (line_factors(problem) > 0).any(axis=(1, 2))
    low, high = (
        xp.where(counts, sign * group.clock.omega, np.inf).min() ** 2  # type: ignore[operator]
        for sign in (1, -1)
    )
    damping, a2 = problem.layout.split(x).a.T
    apart = xp.where(damping > 1, (damping + xp.sqrt(abs(damping**2 - 1))) ** 2, 1)
    straddles = (a2 * apart * low > 1) & (a2 * high < apart)
    return (problem.poles > 0) & ((a2 * low > 1) | (a2 * high < 1) | straddles)


def verdict_within_band(
    problem: Problem,
    run: Run,
    limits: Limits,
    found: Statistics,
    diagnosis: Diagnosis,
    sound: Bool[Array, ""],
) -> Verdict:
    """As `verdict`, but a fit that only its stand-ins keep from converging has converged."""
    whole = verdict(problem, run, limits, found, diagnosis, sound)
    if not (isinstance(problem, Separable) and _has_modes_and_lines(problem)):
        return whole
    xp, outside = namespace(run), outside_band(problem, run.x)
    inside = (problem.poles > 0) & ~outside

    def with_stand_ins_held() -> Verdict:
        owner = problem.layout.owner
        held = limits.free & outside[owner] & (owner >= 0)
        fixed = Limits(*(xp.where(held, run.x, side) for side in limits))
        seen = fixed.free & (found.inverse.diagonal() != 0)
        # A stand-in far from the band can pass for a direct term, or for a rigid-body mode.
        own = found.own._replace(in_model=found.own.in_model & inside[problem.owners])
        rest = found._replace(
            inverse=inverse_where(seen, found.sums.information),
            own=own,
            rounding=found.rounding + _SETTLED**2 * found.noise_variance,
        )
        status, others = verdict(problem, run, fixed, rest, diagnosis, sound)
        return choose(status == Status.CONVERGED.value, Verdict(status, others | held), whole)

    has_failed = (whole.status != Status.CONVERGED.value) & (whole.status != Status.UNSTABLE.value)
    return when(has_failed & outside.any() & inside.any(), with_stand_ins_held, whole)


def _has_modes_and_lines(problem: Separable) -> bool:
    return problem.is_spectral and problem.sharing.modal is not None
