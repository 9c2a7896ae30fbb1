"""From sums over the base signals to sums over the slopes of the outputs in the unknowns."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxbcd._base.arrays import namespace
from jaxbcd._base.linear import contract, matmul
from jaxbcd._objective.separable.sharing import Separable


class Slopes(NamedTuple):
    """The regressors, and the slopes of each output, as combinations of the base signals.

    Attributes:
        moves: Each output's slope in each unknown of a block, in that block's own signals.
        imitation: The amounts of the regressors that come nearest to each base signal. With a
            reference, that is to each instrument.
    """

    regressors: Float[Array, "regressors base"]
    moves: Float[Array, "outputs blocks row own"]
    imitation: Float[Array, "#outputs regressors base"]

    def novel(self, gram: Float[Array, "#outputs base base"]) -> Array:
        """The same sums for what the regressors leave of each base signal."""
        half = gram - matmul(self.imitation.mT, matmul(self.regressors, gram))
        return half - matmul(matmul(half, self.regressors.T), self.imitation)

    def along(
        self, problem: Separable, rows: Float[Array, "#outputs rows base"]
    ) -> Float[Array, "outputs rows unknowns"]:
        """Each output's sums with its slopes, from its sums with the base signals."""
        xp, (outputs, blocks, _, own) = namespace(self, rows), self.moves.shape
        by_block = rows[..., : blocks * own].reshape(*rows.shape[:2], blocks, own)
        subscripts = "obrm,okbm->okbr" if len(rows) > 1 else "obrm,pkbm->okbr"
        plant = contract(subscripts, self.moves, by_block).reshape(outputs, rows.shape[1], -1)
        plant = matmul(plant, _ties(problem).T)
        if not (terms := sum(problem.layout.noise or ())):
            return plant
        is_own = np.eye(outputs, dtype=plant.dtype)[:, None, :, None]
        noise = (rows[:, :, None, -terms:] * is_own).reshape(*plant.shape[:2], -1)
        return xp.concatenate([plant, noise], axis=-1)

    def products(
        self, problem: Separable, gram: Float[Array, "#outputs base base"], weights: Array
    ) -> Float[Array, "unknowns unknowns"]:
        """The weighted sum over the outputs of their slopes' products, from those of the base."""
        xp, (outputs, blocks, row, own) = namespace(self, gram), self.moves.shape
        moves, size = self.moves * xp.sqrt(weights)[:, None, None, None], blocks * own
        by_block = gram[:, :size, :size].reshape(len(gram), blocks, own, blocks, own)
        subscripts = "obrm,obmdn->dbron" if len(gram) > 1 else "obrm,pbmdn->dbron"
        whole = contract("dbron,odsn->brds", contract(subscripts, moves, by_block), moves)
        ties = _ties(problem)
        plant = matmul(matmul(ties, whole.reshape(blocks * row, -1)), ties.T)
        if not (terms := sum(problem.layout.noise or ())):
            return plant
        below, beside = (
            self.along(problem, weights[:, None, None] * g[:, -terms:]).reshape(outputs * terms, -1)
            for g in (gram, gram.mT)
        )
        return xp.concatenate([xp.concatenate([plant, beside[:, : len(plant)].T], axis=1), below])

    def sizes(self, problem: Separable, gram: Array, weights: Array) -> Float[Array, " unknowns"]:
        """The sum of squares of each slope's terms, before any of them cancel."""
        xp, (_, blocks, _, own) = namespace(self, gram), self.moves.shape
        squares = gram.diagonal(axis1=1, axis2=2)[:, : blocks * own].reshape(-1, blocks, 1, own)
        plant = contract("o,obrm->br", weights, self.moves**2 * squares).ravel()
        return xp.pad(matmul(_ties(problem), plant), (0, problem.layout.size - len(plant)))


def _ties(problem: Separable) -> Float[np.ndarray, "plant plant"]:
    """Adds the slopes of all delays into the first, where the blocks share it."""
    ties = np.eye(problem.layout.plant, dtype=problem.count.dtype)
    if problem.sharing.modal and (delays := problem.layout.places.delay).size:
        ties[delays.ravel()] = 0
        ties[delays[0, 0], delays.ravel()] = 1
    return ties
