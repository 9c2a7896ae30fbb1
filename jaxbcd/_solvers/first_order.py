"""Any Optax optimiser, on the gradient from autodiff."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbcd._base.arrays import as_count
from jaxbcd._objective import Limits, Problem, normal_equations, settled, squared_error
from jaxbcd._solvers.iteration import Run, as_tolerance, choose, loop
from jaxbcd._solvers.region import stays_stable
from jaxbcd._solvers.stable_coordinates import stable_coordinates

if TYPE_CHECKING:
    import optax

# A bound begins to be felt at a distance that changes the output by this share.
_EASING = 0.01


class _State(NamedTuple):
    coordinates: Float[Array, " unknowns"]
    optimizer: Any
    best: tuple[Float[Array, " unknowns"], Float[Array, ""]]
    history: Float[Array, " most"]
    steps: Int[Array, ""]
    done: Bool[Array, ""]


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

    def _run(self, problem: Problem, x: Array, limits: Limits, unrolled: bool) -> Run:
        # Imported here, because it would slow every import of the package.
        import optax

        optimizer = optax.with_extra_args_support(self.optimizer)
        x = settled(problem, x, limits.free)
        unknowns = stable_coordinates(problem, x, limits).unknowns
        size = jnp.where(problem.variation > 0, problem.variation, 1)
        margin = _margins(problem, x, limits, size)
        tol = self.tol and max(self.tol, 8 * float(jnp.finfo(x.dtype).eps))

        def loss(coordinates: Array) -> tuple[Array, tuple[Array, Array]]:
            allowed, beyond = _eased(unknowns(coordinates), limits, margin)
            error = squared_error(problem, allowed)
            # Beyond a bound the error is flat, so a penalty leads back.
            return (error / size + jnp.sum((_EASING * beyond) ** 2)) / 2, (allowed, error)

        def advance(state: _State) -> _State:
            (value, (at, error)), slope = jax.value_and_grad(loss, has_aux=True)(state.coordinates)
            updates, carried = optimizer.update(
                slope,
                state.optimizer,
                state.coordinates,
                value=value,
                grad=slope,
                value_fn=lambda coordinates: loss(coordinates)[0],
            )
            as_good = error <= state.best[1] * (1 + 64 * jnp.finfo(x.dtype).eps)
            stuck = (self.tol > 0) & (state.steps > 0) & jnp.all(at == state.best[0])
            return _State(
                state.coordinates + updates,
                jax.tree.map(lambda new, old: new.astype(old.dtype), carried, state.optimizer),
                choose(as_good & stays_stable(problem, at, limits), (at, error), state.best),
                state.history.at[state.steps].set(error, mode="drop"),
                state.steps + 1,
                ~(jnp.sum(slope**2) >= tol**2)
                | (stuck & jnp.all(updates == 0) & (state.steps > 20)),
            )

        origin, most = jnp.zeros_like(x), self.steps + 1
        first = _State(
            origin,
            jax.tree.map(jnp.asarray, optimizer.init(origin)),
            (x, jnp.array(jnp.inf, x.dtype)),
            jnp.zeros(self.steps, x.dtype),
            jnp.array(0),
            jnp.array(False),
        )
        last = loop(lambda s: ~s.done & (s.steps < most), advance, first, most, unrolled)
        # A bound is met in the limit only, and the verdict needs it met exactly.
        end, near = last.best[0], jnp.finfo(x.dtype).eps ** 0.5 * margin
        for side in limits:
            end = jnp.where(jnp.abs(end - side) <= near, side, end)
        return Run(end, last.history, last.steps - 1, ~last.done, jnp.array(False))


def _margins(
    problem: Problem, x: Float[Array, " unknowns"], limits: Limits, size: Float[Array, ""]
) -> Float[Array, " unknowns"]:
    """How far from each bound the easing begins."""
    layout, weight = problem.layout, normal_equations(problem, x).weight
    reach = jnp.sqrt(size / jnp.where(weight > 0, weight, size))
    most = jnp.minimum(layout.join(layout.split(x).a, *[np.inf] * 4), limits.upper - limits.lower)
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
