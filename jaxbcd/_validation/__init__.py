"""Whether to trust a model: its score on a record, and tests of what it leaves unexplained."""

from jaxbcd._validation.comparison import (
    Comparison,
    Start,
    compare,
    concrete_records,
    single_model,
    without_outliers,
)
from jaxbcd._validation.correlation import Correlation
from jaxbcd._validation.outcome import ResidualTest, Validation, summary
from jaxbcd._validation.outputs import Source
from jaxbcd._validation.validate import validate, validate_rest

__all__ = [
    "Comparison",
    "Correlation",
    "ResidualTest",
    "Source",
    "Start",
    "Validation",
    "compare",
    "concrete_records",
    "single_model",
    "summary",
    "validate",
    "validate_rest",
    "without_outliers",
]
