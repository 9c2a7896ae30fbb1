"""What a validation returns, and its words."""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float

from jaxbcd._results.wording import paragraph
from jaxbcd._validation.comparison import Comparison, Start
from jaxbcd._validation.findings import Findings
from jaxbcd._validation.samples import uses_references

_STARTS = {
    "zero": "from rest",
    "steady": "from a steady state",
    "estimate": "from an estimated initial state",
    "fitted": "from the initial state of the fit",
}


@dataclass(frozen=True)
class ResidualTest:
    """One test of the residual.

    Attributes:
        p_value: The chance of as much evidence if nothing were amiss. NaN if it cannot be made.
        passed: Whether the test was made, and its p-value is not below the level.
        verdict: What that means, in plain words.
        output: Of several outputs, the worst in this test. `p_value` allows for their number.
    """

    p_value: float
    passed: bool
    verdict: str
    output: int | None = None


@dataclass(frozen=True, eq=False)
class Validation:
    """How well a model explains some records.

    Attributes:
        fit_percent: 100 (1 − ‖y − ŷ‖ / ‖y − mean y‖), with ŷ simulated from the inputs alone; the
            mean over the outputs that vary. A response is weighted as in a fit, and has no mean.
        rmse: The root mean square of y − ŷ, over all outputs.
        samples: The number of samples that were scored, or of lines.
        initial_state: Where the simulation started.
        level: The p-value below which a test fails.
        independence: The test that past inputs explain none of the residual. It judges the model.
            For a response, it is the test that the residual is not smooth across frequency.
        whiteness: The test that the residual is white. It describes the noise.
        no_feedback: The test that the residual is unrelated to future inputs.
        noise_level: The test that the residual of a response is no larger than its `std`.
        fit_percents: The fit of each output, and `rmses` its RMSE.
    """

    fit_percent: float
    rmse: float
    samples: int
    initial_state: Start
    level: float
    independence: ResidualTest
    whiteness: ResidualTest
    no_feedback: ResidualTest
    noise_level: ResidualTest
    fit_percents: Float[np.ndarray, " outputs"]
    rmses: Float[np.ndarray, " outputs"]
    _comparison: Comparison = field(kw_only=True)
    _findings: list[Findings] = field(kw_only=True)

    @property
    def _shown(self) -> dict[str, ResidualTest]:
        """The tests that are worth a line, by their titles."""
        found = self._comparison
        if found.is_spectral:
            return {"Independence of the lines": self.independence, "Noise level": self.noise_level}
        inputs = "references" if uses_references(found) else "inputs"
        whiteness = "Whiteness" + " of the innovations" * (found.noise is not None)
        tests = {f"Independence of the {inputs}": self.independence, whiteness: self.whiteness}
        failed = self.no_feedback.p_value < self.level
        return tests | {"No feedback": self.no_feedback} if failed else tests

    def __repr__(self) -> str:
        found = self._comparison
        extent = "lines" if found.is_spectral else f"samples, {_STARTS[self.initial_state]}"
        if not (found.is_stable or found.is_spectral):
            extent += "; any unstable modes run backwards from an estimated final state"
        if any(found.integrators):
            extent += "; the integrators follow the measured output"
        lines = [f"Fit: {self.fit_percent:.2f} %, RMSE {self.rmse:.4g}, {self.samples} {extent}"]
        if len(self.rmses) > 1:
            each = ", ".join(f"{percent:.1f}" for percent in self.fit_percents)
            lines.append(paragraph(f"{each}; output {found.worst} is lowest", "Fit of each, %: "))
            lines.append(paragraph(", ".join(f"{x:.3g}" for x in self.rmses), "RMSE of each: "))
        for name, test in self._shown.items():
            worst = f", worst at output {test.output} of {len(self.rmses)}"
            worst *= test.output is not None
            lines += [f"{name}: {summary(test)}{worst}", paragraph(test.verdict)]
        return "\n".join(lines)


def summary(test: ResidualTest) -> str:
    if np.isnan(test.p_value):
        return "not tested"
    p_value = "p < 1e-12" if test.p_value < 1e-12 else f"p = {test.p_value:.2g}"
    return f"{'passed' if test.passed else 'failed'} ({p_value})"
