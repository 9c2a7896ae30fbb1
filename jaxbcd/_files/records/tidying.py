"""What instruments write among their samples, and the order in which they write them."""

import numpy as np
from jaxtyping import Num

from jaxbcd._files.table import FEWEST_FOR_A_CLOCK, Samples

# By the SCPI standard, these stand for an overload and for no reading.
_NO_READING = (9.9e37, 9.91e37)


def tidied(samples: Samples, notices: list[str]) -> Samples:
    """The samples of a time record, oldest first, from the first reading to the last."""
    samples = _without_empty_ends(without_overloads(samples, notices), notices)
    if samples.time is None or len(samples.time) < FEWEST_FOR_A_CLOCK:
        return samples
    if (samples.time[1:] <= samples.time[:-1]).all() and samples.time[-1] < samples.time[0]:
        notices.append("The newest sample comes first, so the rows were read from the last.")
        return samples.rows(slice(None, None, -1))
    # Simulators write their final state twice.
    if all(values[-1] == values[-2] for values in (samples.time, *samples.signals)):
        notices.append(f"Left out {samples.place(-1)}, which repeats the one before.")
        return samples.rows(slice(-1))
    return samples


def without_overloads(samples: Samples, notices: list[str]) -> Samples:
    """With NaN where an instrument had no reading."""

    def blanked(values: Num[np.ndarray, " rows"]) -> Num[np.ndarray, " rows"]:
        is_code = np.isclose(np.abs(values)[:, None], _NO_READING, rtol=1e-6).any(axis=1)
        if not is_code.any():
            return values
        first = int(is_code.argmax())
        notices.append(
            f"Took {values[first]:g}, first on {samples.place(first)}, as an instrument's code for "
            "an overload."
        )
        return np.where(is_code, np.nan, values)

    return samples._replace(signals=list(map(blanked, samples.signals)))


def _without_empty_ends(samples: Samples, notices: list[str]) -> Samples:
    is_empty = np.all([np.isnan(values) for values in samples.signals], axis=0)
    if samples.time is not None:
        # A first row without even its time is damaged, and is refused.
        is_empty[0] &= np.isfinite(samples.time[0])
    filled = np.flatnonzero(~is_empty)
    if not filled.size or not (empty := len(is_empty) - (filled[-1] - filled[0] + 1)):
        return samples
    notices.append(
        f"Left out {empty} row(s) with no signals: the record runs from "
        f"{samples.place(filled[0])} to {samples.place(filled[-1])}."
    )
    return samples.rows(slice(filled[0], filled[-1] + 1))
