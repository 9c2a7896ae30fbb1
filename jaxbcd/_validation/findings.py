"""The evidence from the residual of one output, before it is judged."""

from typing import NamedTuple

import numpy as np

from jaxbcd._validation.correlation import Correlation


class Findings(NamedTuple):
    """The p-value of each test of a `Validation`, or NaN; and what the pictures show.

    Attributes:
        excess: The size of a response's residual, over what `std` leads one to expect.
        is_shared: Whether a smooth residual was put down to errors that neighbouring lines share.
    """

    independence: float = np.nan
    whiteness: float = np.nan
    no_feedback: float = np.nan
    noise_level: float = np.nan
    autocorrelation: Correlation | None = None
    with_inputs: tuple[Correlation, ...] = ()
    excess: float = np.nan
    is_shared: bool = False


TESTS = Findings._fields[:4]
