"""Whether one model explains the records better than another, by more than the noise could."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbcd._models.model import Model
from jaxbcd._models.structure import Structure
from jaxbcd._objective import InitialState, Known, predict
from jaxbcd._records.measurements import Records, observed_samples, observed_values, output_variance
from jaxbcd._results.result import Result
from jaxbcd._results.status import Status
from jaxbcd._selection.colour import discounted_fall
from jaxbcd._selection.ranking import Candidate

# In median absolute residuals: about four standard deviations.
_CAP = 6.0
# Beyond this, what is left is the rounding of a table.
EXACT_PERCENT = 99.95


class Conditions(NamedTuple):
    """How each record starts, and how many powers of time its output has of its own."""

    initial_state: InitialState
    trend: int


class Attempt(NamedTuple):
    """A model that was tried, in a `capacity`. Only one that was fitted to the end has a `result`.

    Attributes:
        cost: Its V on the fitted records.
        unknowns: How many numbers were fitted to get that.
        residual: On the records that are scored.
        percent: Its fit, where that does not follow from `cost`.
        conditions: Those that it was fitted under, if they were part of the choice.
        has_floor: Whether some lines lie near an estimated floor of noise. A fit can then be all
            but exact, and still miss those.
    """

    model: Any
    capacity: Structure | None
    cost: float
    unknowns: float
    residual: Float[np.ndarray, " samples"]
    result: Result | None = None
    percent: float = math.nan
    conditions: Conditions | None = None
    has_floor: bool = False

    @property
    def converged(self) -> bool:
        return self.result is not None and bool(self.result.converged)

    @property
    def is_adequate(self) -> bool:
        """Whether it converged, and leaves nothing for the inputs to explain."""
        if self.result is None or not self.converged:
            return False
        is_exact = float(self.result.fit_percent) > EXACT_PERCENT and not self.has_floor
        return is_exact or not self.result._evidence.depends

    def is_far_closer_than(self, other: "Attempt", times: int = 1) -> bool:
        """Whether it halves the residual, so many `times`."""
        return bool(4.0**times * self.cost < other.cost)


@dataclass(frozen=True)
class Criterion:
    """BIC on the fitted `records`, discounted for coloured noise; or the fit to `fresh` ones.

    Each unknown costs a `surcharge` too.
    """

    records: Records
    fresh: Records | None
    trend: int
    robust: bool = False
    surcharge: float = 0.0

    def attempt(
        self,
        model: Model,
        capacity: Structure | None,
        cost: float,
        unknowns: float,
        outputs: Sequence[Any],
    ) -> Attempt:
        """`outputs` are the model's on the fitted records."""
        if self.fresh:
            outputs = predict(model, self.fresh, self.trend, "estimate", Known(), capacity)
        scored = self.fresh or self.records
        pairs = zip(observed_values(scored), observed_values(scored, outputs), strict=True)
        return Attempt(
            model, capacity, cost, unknowns, np.concatenate([y - ours for y, ours in pairs])
        )

    def of_result(self, result: Result, capacity: Structure | None) -> Attempt:
        known, state = result._known, result.initial_state
        outputs = (
            []
            if self.fresh
            else predict(result.model, self.records, self.trend, state, known, capacity)
        )
        cost, unknowns = float(result.cost), float(result._evidence.unknowns)
        return self.attempt(result.model, capacity, cost, unknowns, outputs)._replace(result=result)

    def of_trial(
        self, model: Model, capacity: Structure, cost: float, unknowns: float, residuals: Any
    ) -> Attempt:
        """`residuals` are those of the fitted records."""
        outputs = [
            np.asarray(d.y) - error for d, error in zip(self.records, residuals, strict=True)
        ]
        # From an estimated state, an integrator's balance can only come as a drift.
        scorer = replace(self, trend=2) if self.trend and model._integrates else self
        return scorer.attempt(model, capacity, cost, unknowns, outputs)

    def with_result(self, trial: Attempt, result: Result) -> Attempt:
        """The whole fit of a trial. Its score stays comparable with those of other trials."""
        return trial._replace(model=result.model, cost=float(result.cost), result=result)

    def prefers(self, challenger: Attempt, holder: Attempt) -> bool:
        """As `beats`, but a fit that converged wins, unless it misses what the other explains."""
        if challenger.converged != holder.converged:
            sound, failed = (challenger, holder) if challenger.converged else (holder, challenger)
            sound_wins = sound.is_adequate or not failed.is_far_closer_than(sound)
            return sound_wins == challenger.converged
        if all(
            self.fit_percent(a) > EXACT_PERCENT and not a.has_floor for a in (challenger, holder)
        ):
            return challenger.unknowns < holder.unknowns
        return self.beats(challenger, holder)

    def beats(self, challenger: Attempt, holder: Attempt) -> bool:
        return self._score(challenger, holder) < self._score(holder, holder) or (
            math.isinf(self._score(holder, holder)) and np.isfinite(challenger.residual).all()
        )

    def scores(self, attempts: Sequence[Attempt]) -> list[float]:
        """Each against the one with the least residual. Lower is better."""
        closest = min(attempts, key=lambda a: np.nan_to_num(a.residual @ a.residual, nan=np.inf))
        return [self._score(attempt, closest) for attempt in attempts]

    def rows(self, attempts: Sequence[Attempt]) -> list[Candidate]:
        samples = observed_samples(self.records)
        return [
            Candidate(
                *structure_of(attempt.model),
                self.fit_percent(attempt),
                samples * math.log(max(attempt.cost, 1e-300))
                + attempt.unknowns * math.log(samples),
                self._validation_percent(attempt),
                score,
                Status(int(attempt.result.status)) if attempt.result else None,
            )
            for attempt, score in zip(attempts, self.scores(attempts), strict=True)
        ]

    def fit_percent(self, attempt: Attempt) -> float:
        return _percent(attempt.cost, self._fitted_variance)

    def _validation_percent(self, attempt: Attempt) -> float | None:
        return _percent(np.mean(attempt.residual**2), self._variance) if self.fresh else None

    @cached_property
    def _fitted_variance(self) -> float:
        return output_variance(self.records)

    @cached_property
    def _variance(self) -> float:
        return output_variance(self.fresh or self.records)

    def _score(self, attempt: Attempt, reference: Attempt) -> float:
        if not np.isfinite(attempt.residual + reference.residual).all():
            return math.inf
        floor = 1e3 * float(np.finfo(attempt.model._params.dtype).eps) * self._variance
        price = (math.log(len(attempt.residual)) + self.surcharge) * attempt.unknowns
        if self.fresh:
            price = (2 + self.surcharge) * len(attempt.model.param_names)
        return (
            discounted_fall(*self._capped(attempt.residual, reference.residual), floor=floor)
            + price
        )

    def _capped(self, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For robust fits, an outlier counts no more than one at the edge of the lesser noise."""
        if not self.robust:
            return first, second
        cap = _CAP * min(np.median(np.abs(residual)) for residual in (first, second))
        return np.clip(first, -cap, cap), np.clip(second, -cap, cap)


def structure_of(model: Any) -> Structure:
    """A modal model counts as its blocks on one input."""
    if isinstance(model, Model):
        return Structure.of(model)
    return Structure(tuple(orders := model.structure._orders), (0,) * len(orders))


def _percent(cost: Any, variance: float) -> float:
    return 100 * (1 - math.sqrt(cost / variance)) if variance > 0 else 0.0
