"""Judging the point where a solver stopped, whichever solver it was."""

from jaxbcd._assessment.statistics import Statistics, statistics
from jaxbcd._assessment.verdict import Verdict, verdict

__all__ = ["Statistics", "Verdict", "statistics", "verdict"]
