"""What a validation returns, and its words."""

from dataclasses import dataclass, field

import numpy as np

from jaxbcd._results.report import paragraph
from jaxbcd._validation.comparison import Comparison, Start
from jaxbcd._validation.correlation import Correlation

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
    """

    p_value: float
    passed: bool
    verdict: str


@dataclass(frozen=True, eq=False)
class Validation:
    """How well a model explains some records.

    Attributes:
        fit_percent: 100 (1 − ‖y − ŷ‖ / ‖y − mean y‖), with ŷ simulated from the inputs alone.
        rmse: The root mean square of y − ŷ.
        samples: The number of outputs that were scored.
        initial_state: Where the simulation started.
        level: The p-value below which a test fails.
        independence: The test that past inputs explain none of the residual. It judges the model.
        whiteness: The test that the residual is white. It describes the noise.
        no_feedback: The test that the residual is unrelated to future inputs.
    """

    fit_percent: float
    rmse: float
    samples: int
    initial_state: Start
    level: float
    independence: ResidualTest
    whiteness: ResidualTest
    no_feedback: ResidualTest
    _comparison: Comparison = field(kw_only=True)
    _autocorrelation: Correlation | None = field(kw_only=True)
    _input_correlations: dict[int, Correlation] = field(kw_only=True)

    def __repr__(self) -> str:
        tests = {"Independence of the inputs": self.independence, "Whiteness": self.whiteness}
        if self.no_feedback.p_value < self.level:
            tests["No feedback"] = self.no_feedback
        lines = [
            f"Fit: {self.fit_percent:.2f} %, RMSE {self.rmse:.4g}, {self.samples} samples, "
            + _STARTS[self.initial_state]
        ]
        for name, test in tests.items():
            lines += [f"{name}: {summary(test)}", paragraph(test.verdict)]
        return "\n".join(lines)


def summary(test: ResidualTest) -> str:
    if np.isnan(test.p_value):
        return "not tested"
    p_value = "p < 1e-12" if test.p_value < 1e-12 else f"p = {test.p_value:.2g}"
    return f"{'passed' if test.passed else 'failed'} ({p_value})"


Tests = tuple[ResidualTest, ResidualTest, ResidualTest]


def alike(p_value: float, verdict: str) -> Tests:
    """The three tests, where one fact settles them all."""
    test = ResidualTest(p_value, p_value == 1, verdict)
    return test, test, test


def judged(past: float, white: float, future: float, level: float, fit_percent: float) -> Tests:
    """The tests of independence, whiteness and feedback, from their p-values."""
    missed = (
        "The inputs explain part of the residual, so the model misses something. Try more poles "
        "or zeros, a delay or an offset; the plant may also be non-linear."
    )
    if fit_percent > 95:
        missed += " The fit is close, so what is missed may be too small to matter."
    coloured = (
        "The residual is coloured. That alone does not make the model wrong: the noise is not "
        "modelled, and the standard errors allow for its colour."
    )
    if past < level:
        coloured = "The residual is coloured, by the noise or by what the model misses."
    feedback = (
        "The residual is related to future inputs. If the record was made under feedback, the "
        "model may be biased: record in open loop. Inputs that were logged late do the same"
    ) + (", and so can what the model misses." if past < level else ".")

    def test(p_value: float, if_passed: str, if_failed: str) -> ResidualTest:
        if np.isnan(p_value):
            return ResidualTest(p_value, False, "There are too few samples for this test.")
        return ResidualTest(p_value, p_value >= level, if_failed if p_value < level else if_passed)

    return (
        test(past, "The residual is unrelated to past inputs: no sign of missed dynamics.", missed),
        test(white, "The residual looks like white noise.", coloured),
        test(future, "The residual is unrelated to future inputs: no sign of feedback.", feedback),
    )
