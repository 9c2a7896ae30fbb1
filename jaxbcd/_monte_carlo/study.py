"""What a Monte Carlo study returns."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import ndtri

from jaxbcd._base.arrays import as_chance
from jaxbcd._results.status import Status

Summary = Float[np.ndarray, "*sizes parameters"]


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """The runs of `monte_carlo`, and their summaries. Printing it gives a table.

    When `samples` was a list, the arrays have a first axis of sizes, and `study[i]` is the study
    at one size. All are read-only NumPy arrays.

    Attributes:
        samples: The number of samples in a run.
        param_names: The name of each parameter. Block i stands for block i of the system.
        truth: The true parameters; NaN if the fitted structure cannot hold the system.
        params: The estimates of every run, failed ones too.
        std: The standard errors that each fit reported.
        cost: V at the end of each fit.
        status: The number of the `Status` of each fit.
        iterations: The steps that each fit took.
        included: The runs that summaries are made of: those that converged, and also those that
            ran out of steps if most did. `over` makes another choice.
        cramer_rao: The least `spread` of an unbiased estimate; zero for a fixed parameter, and
            NaN without a truth, under a controller, for modes, or for noise other than
            `signals.white`.
    """

    samples: Int[np.ndarray, " *sizes"]
    param_names: tuple[str, ...]
    truth: Float[np.ndarray, " parameters"]
    params: Float[np.ndarray, "*sizes runs parameters"]
    std: Float[np.ndarray, "*sizes runs parameters"]
    cost: Float[np.ndarray, "*sizes runs"]
    status: Int[np.ndarray, "*sizes runs"]
    iterations: Int[np.ndarray, "*sizes runs"]
    included: Bool[np.ndarray, "*sizes runs"]
    cramer_rao: Summary

    def __post_init__(self) -> None:
        for field in fields(self):
            if field.name != "param_names":
                view = np.asarray(getattr(self, field.name)).view()
                view.flags.writeable = False
                object.__setattr__(self, field.name, view)

    @property
    def converged(self) -> Bool[np.ndarray, "*sizes runs"]:
        """Whether each fit converged."""
        return np.asarray(self.status == Status.CONVERGED)

    @property
    def counts(self) -> dict[Status, int]:
        """The number of runs with each status that occurs, over all sizes."""
        codes, counts = np.unique(self.status, return_counts=True)
        return {Status(int(code)): int(count) for code, count in zip(codes, counts, strict=True)}

    @property
    def mean(self) -> Summary:
        """The mean estimate."""
        return self._average(self.params)

    @property
    def bias(self) -> Summary:
        """The mean less the truth."""
        return self.mean - self.truth

    @property
    def spread(self) -> Summary:
        """The standard deviation of the estimates."""
        return np.sqrt(self._average(self.params - self.mean[..., None, :], power=2, lost=1))

    @property
    def mean_error(self) -> Summary:
        """The standard error of `mean`, and so of `bias`."""
        return self.spread / np.sqrt(np.maximum(self.included.sum(-1, keepdims=True), 1))

    def coverage(self, level: float = 0.95) -> Summary:
        """The share of runs whose normal interval at `level`, from `std`, holds the truth.

        It is NaN for a parameter that is fixed, or has no truth or no standard errors.
        """
        level = as_chance("level", level, 0.95)
        covered = np.abs(self.params - self.truth) <= ndtri((1 + level) / 2) * self.std
        meaningful = np.isfinite(self.truth) & (self.std > 0).any(axis=-2)
        return np.where(meaningful, self._average(covered), np.nan)

    def over(self, included: Any) -> "Study":
        """The same runs, summarised where `included` is true, as in `over(study.converged)`."""
        chosen = np.array(included)
        if chosen.dtype != bool or chosen.shape != self.status.shape:
            raise ValueError(
                f"included is {chosen.dtype} of shape {chosen.shape}. "
                f"Pass true or false for each run, in the shape {self.status.shape}."
            )
        return replace(self, included=chosen)

    def __getitem__(self, size: int | slice) -> "Study":
        if not self.samples.ndim:
            raise ValueError("This study has one size. Its runs are the rows of study.params.")
        sized = (f.name for f in fields(self) if f.name not in ("param_names", "truth"))
        return replace(self, **{name: getattr(self, name)[size] for name in sized})

    def _average(self, values: np.ndarray, power: int = 1, lost: int = 0) -> Summary:
        included = self.included[..., None]
        total = np.sum(np.where(included, values, 0).astype(float) ** power, axis=-2)
        count = included.sum(axis=-2) - lost
        return np.where(count > 0, total / np.maximum(count, 1), np.nan)

    def __repr__(self) -> str:
        if self.samples.ndim:
            return "\n\n".join(repr(self[size]) for size in range(len(self.samples)))
        return "\n".join([*self._census(), *self._table()])

    def _census(self) -> Iterator[str]:
        tally = ", ".join(f"{count} {status}" for status, count in self.counts.items())
        yield f"{len(self.status)} runs of {self.samples} samples: {tally}"
        if not self.included.all():
            yield f"{np.sum(~self.included)} of them are left out of the table."

    def _table(self) -> Iterator[str]:
        columns = {
            "truth": (self.truth, ".6g"),
            "mean": (self.mean, ".6g"),
            "bias": (self.bias, ".2e"),
            "± of mean": (self.mean_error, ".2e"),
            "spread": (self.spread, ".3e"),
            "Cramér-Rao": (self.cramer_rao, ".3e"),
            "95 % cover": (self.coverage(), ".1%"),
        }
        yield " " * 10 + "".join(f"{title:>13}" for title in columns)
        fixed = (self.std == 0).all(axis=0) & (self.params == self.params[0]).all(axis=0)
        for row, name in enumerate(self.param_names):
            cells = ["-" if np.isnan(v[row]) else format(v[row], f) for v, f in columns.values()]
            shown = [*cells[:2], "(fixed)"] if fixed[row] and self.included.any() else cells
            yield f"{name:<10}" + "".join(f"{cell:>13}" for cell in shown)
