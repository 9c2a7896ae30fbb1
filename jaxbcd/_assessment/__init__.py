"""Judging the point where a solver stopped, whichever solver it was."""

from jaxbcd._assessment.diagnosis import Diagnosis, diagnose, is_adequate
from jaxbcd._assessment.projected import OwnErrors
from jaxbcd._assessment.statistics import Statistics, statistics
from jaxbcd._assessment.verdict import Verdict, verdict

__all__ = [
    "Diagnosis",
    "OwnErrors",
    "Statistics",
    "Verdict",
    "diagnose",
    "is_adequate",
    "statistics",
    "verdict",
]
