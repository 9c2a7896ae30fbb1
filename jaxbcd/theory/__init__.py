"""What to expect of an experiment and of the estimator, computed without a Monte Carlo study.

The argument `u` is a source from `signals`, drawn independently for each input; a list with a
source for each input; or an array of input samples. It is unit white noise by default.

Reference: R. A. González, K. Classens, C. R. Rojas, J. S. Welsh and T. Oomen, "Statistical
Analysis of Block Coordinate Descent Algorithms for Linear Continuous-time System
Identification", IEEE Control Systems Letters, 2024.
"""

from jaxbcd.theory._bias import Bias, bias_terms, visit_limit
from jaxbcd.theory._bound import cramer_rao
from jaxbcd.theory._excitation import excitation_order
from jaxbcd.theory._experiment import Verdict, check_experiment
from jaxbcd.theory._norms import h2_norm, snr_db

__all__ = [
    "Bias",
    "Verdict",
    "bias_terms",
    "check_experiment",
    "cramer_rao",
    "excitation_order",
    "h2_norm",
    "snr_db",
    "visit_limit",
]
