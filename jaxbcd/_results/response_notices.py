"""Notices of faults in a measured response, each of which a fit of its own has confirmed."""

from collections.abc import Iterator

import numpy as np

from jaxbcd._base.messages import Message
from jaxbcd._results.evidence import Evidence
from jaxbcd._results.gravity import Gravity, graded


def reversed_phase(evidence: Evidence) -> str:
    return graded(
        "The sign of the phase seems reversed: the conjugate of the response is fitted to "
        f"{evidence.conjugate_percent:.1f} %. Unless every pole of the plant is unstable, "
        + Message("pass response.conj().", "negate the file's phase or imaginary part."),
        Gravity.FAULT,
    )


def disagreeing_channels(evidence: Evidence) -> Iterator[str]:
    if evidence.disagreement is not None and evidence.disagreement.any():
        low, high = evidence.disagreement[:2] / (2 * np.pi)
        others = int(evidence.disagreement[2]) - 1
        yield (
            f"The channels disagree on the frequency of a mode, from {low:.5g} to {high:.5g} Hz"
            + f", and less on {others} more" * bool(others)
            + ". The mass of a roving sensor does that, as does a change between measurements. "
            "Shared modes then split, or show too much damping. Fit each channel by itself."
        )
