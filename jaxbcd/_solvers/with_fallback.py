"""What `fit` does with a starting model when no solver is named."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbcd._objective import Limits, Problem, prepared
from jaxbcd._solvers.iteration import Run, choose
from jaxbcd._solvers.joint import Joint, levenberg_marquardt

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

    def _run(self, problem: Problem, x: Array, limits: Limits, unrolled: bool) -> Run:
        layout = problem.layout
        if unrolled or layout.blocks == 1:
            return Joint()._run(problem, x, limits, unrolled)
        problem, last = prepared(problem), _SWEEPS * layout.blocks + 1

        def advance(state: _State) -> _State:
            """The first and last stages move all blocks. All share one compiled solver."""
            whole = (state.stage == 0) | (state.stage == last)
            others = (layout.owner >= 0) & (layout.owner != (state.stage - 1) % layout.blocks)
            frozen = ~whole & others & (jnp.arange(len(x)) < layout.shared)
            region, negligible = limits.fixing(frozen, state.x), jnp.where(whole, 0, _ROUGH)
            run, normal = levenberg_marquardt(problem, state.x, region, Joint(), negligible)
            # At the same minimum the first run stands, so that rounding cannot reorder blocks.
            better = (state.stage == 0) | (
                whole & (normal.error < state.error - 4 * normal.rounding)
            )
            best, error = choose(better, (run, normal.error), (state.best, state.error))
            return _State(state.stage + 1, jnp.where(state.stage == 0, x, run.x), best, error)

        def going(state: _State) -> Bool[Array, ""]:
            return (state.stage == 0) | ((state.stage <= last) & (state.best.steps > _PROMPT))

        blank = Run(x, jnp.zeros(Joint().steps, x.dtype), jnp.array(0), *jnp.zeros(2, bool))
        return lax.while_loop(
            going, advance, _State(jnp.array(0), x, blank, jnp.zeros_like(x[0]))
        ).best
