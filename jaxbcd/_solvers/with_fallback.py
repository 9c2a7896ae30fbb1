"""What `fit` does with a starting model when no solver is named."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbcd._base.arrays import namespace
from jaxbcd._base.control import choose, while_loop
from jaxbcd._objective import Limits, Problem, prepared
from jaxbcd._solvers.iteration import Run
from jaxbcd._solvers.joint import Joint, Stopping, minimise

# A start in the basin of a clear minimum needs fewer steps than this.
_PROMPT = 16
_SWEEPS = 2
_ROUGH = 1e-3


class _State(NamedTuple):
    stage: Int[Array, ""]
    x: Float[Array, " unknowns"]
    best: Run
    error: Float[Array, ""]


@jax.tree_util.register_static
@dataclass(frozen=True)
class JointWithFallback:
    """`Joint`, and if that was slow, also `Joint` after sweeps over the blocks; the better wins.

    From a poor start, joint steps can draw two blocks to the strongest mode and miss a weaker
    one. Visiting one block at a time is slower, but seldom does that.
    """

    def _recorded(self, blocks: int) -> int:
        return Joint.steps

    def _run(self, problem: Problem, x: Array, limits: Limits, unrolled: bool) -> Run:
        layout = problem.layout
        if unrolled or layout.blocks == 1:
            return Joint()._run(problem, x, limits, unrolled)
        xp, problem, last = namespace(x), prepared(problem), _SWEEPS * layout.blocks + 1

        def advance(state: _State) -> _State:
            """The first and last stages move all blocks. All share one compiled solver."""
            whole = (state.stage == 0) | (state.stage == last)
            others = layout.owner != (state.stage - 1) % layout.blocks
            frozen = ~whole & others & (np.arange(len(x)) < layout.shared)
            region, negligible = limits.fixing(frozen, state.x), xp.where(whole, 0, _ROUGH)
            run, error, rounding, _ = minimise(
                problem, state.x, region, Stopping(negligible=negligible)
            )
            # At the same minimum the first run stands, so that rounding cannot reorder blocks.
            better = (state.stage == 0) | (whole & (error < state.error - 4 * rounding))
            best, error = choose(better, (run, error), (state.best, state.error))
            return _State(state.stage + 1, xp.where(state.stage == 0, x, run.x), best, error)

        def going(state: _State) -> Bool[Array, ""]:
            return (state.stage == 0) | ((state.stage <= last) & (state.best.steps > _PROMPT))

        first = _State(xp.asarray(0), x, Run.at(x, Joint.steps), xp.zeros_like(x[0]))
        return while_loop(going, advance, first).best
