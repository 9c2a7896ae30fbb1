"""Trial delays, for searches that fit everything else anew at each."""

from typing import Any, NamedTuple

import numpy as np

from jaxbcd._base.arrays import namespace


class DelayGrid(NamedTuple):
    """From one trial to the next, the phase at the top of the band turns by `step` radians."""

    step: float
    most: int

    def count(self, width: Any) -> Any:
        """For a range this many samples wide."""
        xp = namespace(width)
        return xp.clip(xp.ceil(np.pi * width / self.step), 1, self.most)
