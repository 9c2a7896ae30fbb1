"""Scores from the cost that a fit made least, where the simulation error is not that cost."""

import math
from typing import Any

import numpy as np

from jaxbcd._models.structure import Structure
from jaxbcd._objective.cost import cost
from jaxbcd._records.measurements import are_responses, observed_samples
from jaxbcd._results.result import Result
from jaxbcd._selection.scoring import EXACT_PERCENT, Attempt, Criterion


class Likelihood(Criterion):
    """BIC, for outputs that are weighted and for residuals that are whitened."""

    def of_result(self, result: Result, capacity: Structure | None) -> Attempt:
        unknowns, percent = float(result._evidence.unknowns), float(result.fit_percent)
        attempt = self.of_model(result.model, float(result._history[-1]), unknowns, percent)
        return attempt._replace(capacity=capacity, result=result, has_floor=self._has_floor(result))

    def _has_floor(self, result: Result) -> bool:
        if (levels := result._evidence.noise_levels) is None:
            return False
        sizes = abs(np.concatenate([frf.response for frf in self.records]))
        floor = np.asarray(levels)[:, 1].max() * sizes.max(axis=0)
        return bool(np.any(floor > (1 - EXACT_PERCENT / 100) * sizes))

    def of_model(self, model: Any, least: float, unknowns: float, percent: float) -> Attempt:
        return Attempt(model, None, least, unknowns, np.zeros(1), percent=percent)

    def of_trial(
        self, model: Any, capacity: Structure, cost: float, unknowns: float, residuals: Any
    ) -> Attempt:
        return self.of_model(model, cost, unknowns, math.nan)

    def with_result(self, trial: Attempt, result: Result) -> Attempt:
        return trial._replace(model=result.model, result=result, percent=float(result.fit_percent))

    def fit_percent(self, attempt: Attempt) -> float:
        return attempt.percent

    def _validation_percent(self, attempt: Attempt) -> float | None:
        if not self.fresh:
            return None
        model = attempt.model
        is_shared = np.isin(np.arange(len(model.param_names)), model._places[0])
        silent = model.with_params(np.asarray(model.params) * is_shared)
        return 100 * (1 - math.sqrt(self._on_fresh(model) / self._on_fresh(silent)))

    def _on_fresh(self, model: Any) -> float:
        assert self.fresh
        state = "zero" if are_responses(self.fresh) else "estimate"
        options: Any = {"offset": self.trend > 0, "drift": self.trend > 1, "initial_state": state}
        return float(cost(model, self.fresh, **options))

    def _score(self, attempt: Attempt, reference: Attempt) -> float:
        samples = observed_samples(self.fresh or self.records)
        least, price = attempt.cost, attempt.unknowns * (math.log(samples) + self.surcharge)
        if self.fresh:
            least = self._on_fresh(attempt.model)
            price = (2 + self.surcharge) * len(attempt.model.param_names)
        return samples * math.log(max(least, 1e-300)) + price if least < math.inf else math.inf
