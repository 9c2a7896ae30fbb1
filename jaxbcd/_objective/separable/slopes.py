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
        by_unknown: Each regressor's slope in each unknown of its block, in that block's signals.
        amounts: How much of each regressor each output holds.
        imitation: The amounts of the regressors that come nearest to each base signal. With a
            reference, that is to each instrument.
    """

    regressors: Float[Array, "regressors base"]
    by_unknown: Float[Array, "blocks row slots own"]
    amounts: Float[Array, "outputs blocks slots"]
    imitation: Float[Array, "#outputs regressors base"]

    @property
    def moves(self) -> Float[Array, "outputs blocks row own"]:
        """As `by_unknown`, for the outputs."""
        return contract("obq,brqm->obrm", self.amounts, self.by_unknown)

    def novel(self, gram: Float[Array, "#outputs base base"]) -> Array:
        """The same sums for what the regressors leave of each base signal."""
        half = gram - matmul(self.imitation.mT, matmul(self.regressors, gram))
        return half - matmul(matmul(half, self.regressors.T), self.imitation)

    def along(
        self, problem: Separable, rows: Float[Array, "#outputs rows base"]
    ) -> Float[Array, "outputs rows unknowns"]:
        """Each output's sums with its slopes, from its sums with the base signals."""
        xp, outputs = namespace(self, rows), len(self.amounts)
        blocks, *_, own = self.by_unknown.shape
        by_block = rows[..., : blocks * own].reshape(*rows.shape[:2], blocks, own)
        subscripts = "obrm,okbm->okbr" if len(rows) > 1 else "obrm,pkbm->okbr"
        plant = contract(subscripts, self.moves, by_block)
        plant = _tied(problem, plant.reshape(outputs, rows.shape[1], -1))
        if not (terms := sum(problem.layout.noise or ())):
            return plant
        is_own = np.eye(outputs, dtype=plant.dtype)[:, None, :, None]
        noise = (rows[:, :, None, -terms:] * is_own).reshape(*plant.shape[:2], -1)
        return xp.concatenate([plant, noise], axis=-1)

    def products(
        self, problem: Separable, gram: Float[Array, "#outputs base base"], weights: Array
    ) -> Float[Array, "unknowns unknowns"]:
        """The weighted sum over the outputs of their slopes' products, from those of the base."""
        xp, outputs = namespace(self, gram), len(self.amounts)
        blocks, row, slots, own = self.by_unknown.shape
        by_block = gram[:, : blocks * own, : blocks * own].reshape(-1, blocks, own, blocks, own)
        if len(gram) == 1 and outputs > slots:
            # Summing over the outputs first leaves no work that grows with their number.
            pairs = contract("obq,odt->bqdt", self.amounts * weights[:, None, None], self.amounts)
            half = contract("brqm,bmdn->bdqrn", self.by_unknown, by_block[0])
            half = contract("bdqrn,bqdt->dbrtn", half, pairs)
            whole = contract("dbrtn,dstn->brds", half, self.by_unknown)
        else:
            moves = self.moves * xp.sqrt(weights)[:, None, None, None]
            subscripts = "obrm,obmdn->dbron" if len(gram) > 1 else "obrm,pbmdn->dbron"
            whole = contract("dbron,odsn->brds", contract(subscripts, moves, by_block), moves)
        plant = _tied(problem, _tied(problem, whole.reshape(blocks * row, -1)).T).T
        if not (terms := sum(problem.layout.noise or ())):
            return plant
        below, beside = (
            self.along(problem, weights[:, None, None] * g[:, -terms:]).reshape(outputs * terms, -1)
            for g in (gram, gram.mT)
        )
        return xp.concatenate([xp.concatenate([plant, beside[:, : len(plant)].T], axis=1), below])

    def sizes(self, problem: Separable, gram: Array, weights: Array) -> Float[Array, " unknowns"]:
        """The sum of squares of each slope's terms, before any of them cancel."""
        xp, (blocks, *_, own) = namespace(self, gram), self.by_unknown.shape
        squares = gram.diagonal(axis1=1, axis2=2)[:, : blocks * own].reshape(-1, blocks, 1, own)
        plant = contract("o,obrm->br", weights, self.moves**2 * squares).ravel()
        return xp.pad(_tied(problem, plant), (0, problem.layout.size - len(plant)))


def _tied(problem: Separable, sums: Float[Array, "... plant"]) -> Float[Array, "... plant"]:
    """With those of all delays added into the first, where the blocks share it."""
    delays, places = problem.layout.places.delay.ravel(), np.arange(sums.shape[-1])
    if not (problem.sharing.modal and len(delays)):
        return sums
    total = sums[..., delays].sum(axis=-1, keepdims=True)
    return namespace(sums).where(np.isin(places, delays), total * (places == delays[0]), sums)
