"""Any Optax optimiser, on the gradient from autodiff."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbcd._base.arrays import as_count
from jaxbcd._base.compiling import compiled
from jaxbcd._base.control import choose
from jaxbcd._objective import Limits, Problem, normal_equations, settled, squared_error
from jaxbcd._objective.stable_coordinates import stable_coordinates
from jaxbcd._solvers.iteration import Run, Step, as_tolerance, iterate

if TYPE_CHECKING:
    import optax

# A bound begins to act at a distance that changes the output by this share.
_EASING = 0.01


class _State(NamedTuple):
    coordinates: Float[Array, " unknowns"]
    optimizer: Any
    least_error: Float[Array, ""]
    turn: Int[Array, ""]


@jax.tree_util.register_static
@dataclass(frozen=True)
class Optax:
    """An Optax optimiser, in the coordinates of `parametrize`. It returns its best iterate.

    Args:
        optimizer: For example `optax.lbfgs()` or `optax.adam(0.02)`. A step of 0.01 changes the
            simulated output by about 1 %. Reuse the object, since each new one compiles anew.
        steps: The most steps.
        tol: Stop when the gradient in those coordinates is below this; 0 runs every step.
    """

    optimizer: "optax.GradientTransformation"
    steps: int = 1000
    tol: float = 1e-10

    def __post_init__(self) -> None:
        if not all(callable(getattr(self.optimizer, name, None)) for name in ("init", "update")):
            raise ValueError(
                f"optimizer is {self.optimizer!r}. Pass one that is built, as in optax.adam(0.02)."
            )
        object.__setattr__(self, "steps", as_count("steps", self.steps, 1))
        object.__setattr__(self, "tol", as_tolerance(self.tol))

    def _recorded(self, blocks: int) -> int:
        return self.steps

    def _run(self, problem: Problem, x: Array, limits: Limits, unrolled: bool) -> Run:
        return _descend(self, problem, x, limits, unrolled)


@compiled(0, 4, to_host=True)
def _descend(solver: Optax, problem: Problem, x: Array, limits: Limits, unrolled: bool) -> Run:
    # Imported here, because it would slow every import of the package.
    import optax

    optimizer = optax.with_extra_args_support(solver.optimizer)
    x = settled(problem, problem.domain.feasible(x, limits), limits.free)
    unknowns = stable_coordinates(problem, x, limits).unknowns
    size = jnp.where(problem.variation > 0, problem.variation, 1)
    margin = _margins(problem, x, limits, size)
    tol = solver.tol and max(solver.tol, 8 * float(jnp.finfo(x.dtype).eps))

    def loss(coordinates: Array) -> tuple[Array, tuple[Array, Array]]:
        allowed, beyond = _eased(unknowns(coordinates), limits, margin)
        error = squared_error(problem, allowed)
        # Beyond a bound the error is flat, so a penalty leads back.
        return (error / size + jnp.sum((_EASING * beyond) ** 2)) / 2, (allowed, error)

    def step(best: Array, state: _State) -> Step[_State]:
        (value, (at, error)), slope = jax.value_and_grad(loss, has_aux=True)(state.coordinates)
        updates, carried = optimizer.update(
            slope,
            state.optimizer,
            state.coordinates,
            value=value,
            grad=slope,
            value_fn=lambda coordinates: loss(coordinates)[0],
        )
        carried = jax.tree.map(lambda new, old: new.astype(old.dtype), carried, state.optimizer)
        stuck = (solver.tol > 0) & (state.turn > 20) & jnp.all((at == best) & (updates == 0))
        as_good = error <= state.least_error * (1 + 64 * jnp.finfo(x.dtype).eps)
        as_good &= problem.domain.contains(at, limits)
        best, least = choose(as_good, (at, error), (best, state.least_error))
        state = _State(state.coordinates + updates, carried, least, state.turn + 1)
        return Step(best, state, error, stuck | ~(jnp.sum(slope**2) >= tol**2))

    origin = jnp.zeros_like(x)
    carried = jax.tree.map(jnp.asarray, optimizer.init(origin))
    first = _State(origin, carried, jnp.array(jnp.inf, x.dtype), jnp.array(0))
    run, _ = iterate(step, Run.at(x, solver.steps), first, solver.steps + 1, unrolled)
    # A bound is met in the limit only, and the verdict needs it met exactly.
    end, near = run.x, jnp.finfo(x.dtype).eps ** 0.5 * margin
    for side in limits:
        end = jnp.where(jnp.abs(end - side) <= near, side, end)
    return run._replace(x=end, steps=run.steps - 1)


def _margins(
    problem: Problem, x: Float[Array, " unknowns"], limits: Limits, size: Float[Array, ""]
) -> Float[Array, " unknowns"]:
    """How far from each bound the easing begins."""
    weight, sizes = normal_equations(problem, x).weight, problem.domain.sizes(x)
    reach = jnp.sqrt(size / jnp.where(weight > 0, weight, size))
    most = jnp.minimum(jnp.where(sizes > 0, sizes, np.inf), limits.upper - limits.lower)
    return _EASING * jnp.where(limits.free, jnp.minimum(reach, most), 1)


def _eased(
    wanted: Float[Array, " unknowns"], limits: Limits, margin: Float[Array, " unknowns"]
) -> tuple[Float[Array, " unknowns"], Float[Array, " unknowns"]]:
    """Clipping with its corners rounded, and how many margins `wanted` lies beyond them.

    A sharp corner would put a minimum at a bound on a kink, where Adam never comes to rest.
    """
    allowed, beyond = wanted, jnp.zeros_like(wanted)
    for side, inward in zip(limits, (1, -1), strict=True):
        binds = limits.free & jnp.isfinite(side)
        bound = jnp.where(binds, side, 0)
        depth = jnp.where(binds, inward * (wanted - bound) / margin + 1, 2)
        rounded = bound + inward * margin * jnp.maximum(depth, 0) ** 2 / 4
        allowed = jnp.where(depth < 2, rounded, allowed)
        beyond += jnp.minimum(depth, 0)
    return jnp.where(limits.free, allowed, limits.lower), beyond
