"""The outcomes of a study so far, on the host."""

from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import Int

from jaxbcd._monte_carlo.batch import Outcome

_PENDING = -1


class Entry(NamedTuple):
    """Finished runs: the place of each one's size in the list of sizes, and its index."""

    row: Int[np.ndarray, " runs"]
    run: Int[np.ndarray, " runs"]
    outcome: Outcome


class Ledger:
    """A place for each run of each size."""

    def __init__(self, sizes: int, runs: int, parameters: int, dtype: np.dtype) -> None:
        self.outcome = Outcome(
            params=np.zeros((sizes, runs, parameters), dtype),
            std=np.zeros((sizes, runs, parameters), dtype),
            cost=np.zeros((sizes, runs), dtype),
            status=np.full((sizes, runs), _PENDING, np.int32),
            iterations=np.zeros((sizes, runs), np.int32),
        )

    @property
    def pending(self) -> np.ndarray:
        return np.asarray(self.outcome.status == _PENDING)

    def add(self, entry: Entry) -> None:
        """Enter runs. Those beyond this study's number of runs are left out."""
        wanted = entry.run < self.outcome.status.shape[1]
        for whole, part in zip(self.outcome, entry.outcome, strict=True):
            whole[entry.row[wanted], entry.run[wanted]] = part[wanted]

    def exchange(self) -> None:
        """Enter what the other hosts have. All of them must call this."""
        if jax.process_count() == 1:
            return
        everyone = multihost_utils.process_allgather(self.outcome)
        for host in range(jax.process_count()):
            places = np.nonzero(everyone.status[host] != _PENDING)
            self.add(Entry(places[0], places[1], Outcome(*(x[host][places] for x in everyone))))
