"""The least-squares problem that every solver sees: a flat vector, free of units."""

from jaxbcd._objective.isolation import isolated
from jaxbcd._objective.layout import InitialState, Layout, Limits
from jaxbcd._objective.normal import (
    Normal,
    hessian,
    normal_equations,
    prepared,
    settled,
    squared_error,
    steepest_descent,
    visible,
)
from jaxbcd._objective.posing import Units, check_options, distinct_transients, pose
from jaxbcd._objective.problem import Problem, Record
from jaxbcd._objective.sensitivity import linearised, prediction, residual

__all__ = [
    "InitialState",
    "Layout",
    "Limits",
    "Normal",
    "Problem",
    "Record",
    "Units",
    "check_options",
    "distinct_transients",
    "hessian",
    "isolated",
    "linearised",
    "normal_equations",
    "pose",
    "prediction",
    "prepared",
    "residual",
    "settled",
    "squared_error",
    "steepest_descent",
    "visible",
]
