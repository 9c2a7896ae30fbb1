"""The least-squares problem that every solver sees: a flat vector, free of units."""

from jaxbcd._objective.instruments import with_loops
from jaxbcd._objective.isolation import isolated, unknowns_of
from jaxbcd._objective.layout import InitialState, Layout, Limits, trend_terms
from jaxbcd._objective.moments import signal_products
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
from jaxbcd._objective.posing import check_options, pose
from jaxbcd._objective.predicting import Known, WarmUp, predict
from jaxbcd._objective.problem import Problem, Record, summed
from jaxbcd._objective.residuals import (
    leading_residuals,
    output_errors,
    principal_components,
    with_loops_closed,
)
from jaxbcd._objective.sensitivity import (
    anticipate,
    linearised,
    prediction,
    residual,
    whitened_signals,
)
from jaxbcd._objective.separable.posing import LONGEST_WARM_UP, is_separable, pose_outputs
from jaxbcd._objective.separable.projection import Projection, project, projected
from jaxbcd._objective.separable.sharing import Separable
from jaxbcd._objective.separable.units import SharedUnits
from jaxbcd._objective.units import Units, distinct_transients

__all__ = [
    "LONGEST_WARM_UP",
    "InitialState",
    "Known",
    "Layout",
    "Limits",
    "Normal",
    "Problem",
    "Projection",
    "Record",
    "Separable",
    "SharedUnits",
    "Units",
    "WarmUp",
    "anticipate",
    "check_options",
    "distinct_transients",
    "hessian",
    "is_separable",
    "isolated",
    "leading_residuals",
    "linearised",
    "normal_equations",
    "output_errors",
    "pose",
    "pose_outputs",
    "predict",
    "prediction",
    "prepared",
    "principal_components",
    "project",
    "projected",
    "residual",
    "settled",
    "signal_products",
    "squared_error",
    "steepest_descent",
    "summed",
    "trend_terms",
    "unknowns_of",
    "visible",
    "whitened_signals",
    "with_loops",
    "with_loops_closed",
]
