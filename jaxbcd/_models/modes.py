"""Natural frequencies and damping ratios of denominators."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxbcd._base.arrays import namespace, on_device, on_host
from jaxbcd._base.compiling import driver
from jaxbcd._base.control import constant
from jaxbcd._base.linear import contract, root
from jaxbcd._base.pytree import exportable


@exportable
@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Modes:
    """The modes of a model, slowest first. Integrators are not listed.

    A mode is a pair of poles, p² + 2ζωp + ω². Two real poles have a damping of 1 or more, and
    the pole left over in a block of odd order has a damping of 1.

    Attributes:
        frequency: The natural frequency ω, in radians per unit of time.
        damping: The damping ratio ζ.
        block: The block that each mode belongs to.
        frequency_std: The standard error of `frequency`, for the modes of a result.
        damping_std: The standard error of `damping`, likewise.
        shape: ψ, for a modal model or one with several outputs. A mode adds ψ lᵀ / (p − λ) and
            its conjugate to the response; for two real poles, λ is the slower.
        participation: l, likewise. It is 1 at the input that drives the mode most.
        shape_std: The standard error of each complex entry of `shape`, for the modes of a result.
        participation_std: That of `participation`.
        stand_in: For the result of a `Modal` fit, which modes lie outside the band or beyond what
            the data resolve. They stand in for what is there, and are no modes of the structure.
    """

    frequency: Float[Array, " modes"]
    damping: Float[Array, " modes"]
    block: Int[Array, " modes"]
    frequency_std: Float[Array, " modes"] | None = None
    damping_std: Float[Array, " modes"] | None = None
    shape: Complex[Array, "modes outputs"] | None = None
    participation: Complex[Array, "modes inputs"] | None = None
    shape_std: Float[Array, "modes outputs"] | None = None
    participation_std: Float[Array, "modes inputs"] | None = None
    stand_in: Bool[Array, " modes"] | None = None

    @property
    def hertz(self) -> Float[Array, " modes"]:
        """The natural frequency in cycles per unit of time."""
        return on_device(on_host(self.frequency) / (2 * np.pi))

    def mac(self, other: "Modes | None" = None) -> Float[Array, "modes others"]:
        """The modal assurance criterion, |ψᴴφ|² / (ψᴴψ φᴴφ), with its own shapes or with others.

        It is 1 for shapes that differ only by a factor. It depends on the sensors' units.
        """
        ours, theirs = on_host((self.shape, (self if other is None else other).shape))
        if ours is None or theirs is None or ours.shape[-1] != theirs.shape[-1]:
            raise ValueError(
                "The criterion compares shapes on the same outputs. Use modal models, or models "
                "with several outputs."
            )
        overlap = abs(contract("...mo,...no->...mn", ours.conj(), theirs)) ** 2
        first, second = ((abs(shapes) ** 2).sum(axis=-1) for shapes in (ours, theirs))
        return on_device(overlap / (first[..., None] * second[..., None, :]))

    def __len__(self) -> int:
        return self.frequency.shape[-1]


def modes_of(
    denominators: Sequence[Float[Array, "... size"]],
    covariances: Sequence[Float[Array, "... poles poles"]] | None = None,
) -> Modes:
    """The modes of denominators that are written highest power first and end in 1.

    With the covariance of each one's [a_1 … a_n], the modes have standard errors.
    """
    if denominators[0].ndim > 1:
        return jax.vmap(modes_of)(denominators, covariances)
    return _sorted_modes(denominators, covariances)


@driver()
def modes_of_matrix(
    a: Float[Array, "states states"],
    slopes: Float[Array, "states states parameters"] | None = None,
    covariance: Float[Array, "parameters parameters"] | None = None,
) -> Modes:
    """With the `slopes` of the matrix in some parameters, the modes have standard errors."""
    xp = namespace(a, slopes, covariance)
    finite = xp.isfinite(a).all()
    a = xp.where(finite, a, 0)
    poles = xp.where(finite, xp.linalg.eigvals(a), np.nan) + 0j
    shifts = xp.zeros((len(a), 0), poles.dtype)
    if slopes is not None:
        poles, right = xp.linalg.eig(constant(a))
        poles = xp.where(finite, poles, np.nan) + 0j
        shifts = contract("mi,ijp,jm->mp", xp.linalg.pinv(right), slopes, right) + 0j
    # Rounding moves a double pole at the origin by the root of the precision.
    integrates = abs(poles) <= np.finfo(a.dtype).eps ** 0.5 * xp.max(abs(poles), initial=0)
    order = xp.lexsort((poles.real, abs(poles), poles.imag == 0, integrates))
    order = order if xp is not np else order[~integrates[order]]
    values, by_params = _of_poles(poles[order], shifts[order])
    if covariance is not None:
        values = xp.concatenate([values, _standard_errors(by_params, covariance)])
    frequency, damping, *stds = values[:, xp.argsort(values[0], stable=True)]
    return Modes(frequency, damping, xp.zeros(len(frequency), int), *stds)


@driver()
def _sorted_modes(
    denominators: Sequence[Float[Array, " size"]],
    covariances: Sequence[Float[Array, "poles poles"]] | None,
) -> Modes:
    xp = namespace(denominators, covariances)
    values, slopes = zip(*map(_of_one, denominators), strict=True)
    block = np.repeat(np.arange(len(values)), [part.shape[1] for part in values])
    rows = xp.concatenate(values, axis=1)
    if covariances is not None:
        errors = xp.concatenate(list(map(_standard_errors, slopes, covariances)), axis=1)
        rows = xp.concatenate([rows, errors])
    order = xp.argsort(rows[0], stable=True)
    frequency, damping, *stds = rows[:, order]
    return Modes(frequency, damping, xp.asarray(block)[order], *stds)


def _of_one(
    den: Float[Array, " size"],
) -> tuple[Float[Array, "2 modes"], Float[Array, "2 modes poles"]]:
    """Frequency and damping, and their slopes in [a_1 … a_n]."""
    xp, degree = namespace(den), len(den) - 1
    if degree == 0:
        return xp.zeros((2, 0), den.dtype), xp.zeros((2, 0, 0), den.dtype)
    if degree == 1:
        return _of_lags(-1 / den[:1], den[None, :1] ** -2)
    if degree == 2:
        a2, a1, zero = den[0], den[1], xp.zeros_like(den[0])
        slopes = xp.stack([-a2, a1, zero, zero - 1]).reshape(2, 1, 2) / a2**2
        return _of_pairs(-a1[None] / a2, 1 / a2[None], *slopes)
    return _of_poles(*poles_of(den))


def _of_poles(poles: Array, shifts: Array) -> tuple[Array, Array]:
    """Neighbours make a pair. `shifts` are the slopes of the poles, with a row for each."""
    xp, degree = namespace(poles, shifts), len(poles)
    first, second = slice(0, degree - 1, 2), slice(1, degree, 2)
    total, product = poles[first] + poles[second], poles[first] * poles[second]
    by_product = shifts[first] * poles[second, None] + poles[first, None] * shifts[second]
    pairs = _of_pairs(
        total.real, product.real, (shifts[first] + shifts[second]).real, by_product.real
    )
    left = slice(degree - degree % 2, None)
    lags = _of_lags(poles[left].real, shifts[left].real)
    values, slopes = (xp.concatenate(parts, axis=1) for parts in zip(pairs, lags, strict=True))
    return values, slopes


def poles_of(den: Float[Array, " size"]) -> tuple[Array, Array]:
    """Complex pairs side by side, then real poles, slowest first; and ∂p/∂a_j = −pʲ/A′(p)."""
    xp, degree = namespace(den), len(den) - 1
    power = np.arange(degree, -1, -1).astype(den.dtype)
    scale = constant(xp.abs(den[0]) ** (-1 / degree))
    scaled = den * scale**power
    first_row = -scaled[None, 1:] / scaled[0]
    companion = xp.concatenate([first_row, np.eye(degree - 1, degree, dtype=den.dtype)])
    finite = xp.isfinite(companion).all()
    roots = xp.where(finite, xp.linalg.eigvals(xp.where(finite, companion, 0)), np.nan)
    roots = roots[xp.lexsort((roots.real, xp.abs(roots), roots.imag == 0))]
    rates = xp.polyval((scaled * power)[:-1], roots)
    powers = xp.cumprod(xp.repeat((scale * roots)[:, None], degree, axis=1), axis=1)
    return scale * roots, -scale * powers / rates[:, None]


def _of_pairs(
    total: Float[Array, " pairs"],
    product: Float[Array, " pairs"],
    total_slopes: Float[Array, "pairs poles"],
    product_slopes: Float[Array, "pairs poles"],
) -> tuple[Array, Array]:
    xp = namespace(product)
    frequency = xp.sqrt(xp.abs(product))
    damping, relative = -total / (2 * frequency), product_slopes / (2 * product[:, None])
    by_damping = -total_slopes / (2 * frequency[:, None]) - damping[:, None] * relative
    # Real poles on either side of the origin are unstable, whatever their sum.
    values = xp.stack([frequency, xp.where(product < 0, -xp.abs(damping), damping)])
    return values, xp.stack([frequency[:, None] * relative, by_damping])


def _of_lags(
    poles: Float[Array, " lags"], slopes: Float[Array, "lags poles"]
) -> tuple[Array, Array]:
    xp = namespace(poles)
    return xp.stack([xp.abs(poles), -xp.sign(poles)]), xp.stack([slopes, xp.zeros_like(slopes)])


def _standard_errors(
    slopes: Float[Array, "2 modes poles"], covariance: Float[Array, "poles poles"]
) -> Float[Array, "2 modes"]:
    xp, pairs = namespace(slopes, covariance), slopes[..., :, None] * slopes[..., None, :]
    # An infinite variance counts only for the modes that depend on that parameter.
    endless = xp.isinf(covariance)
    std = root(xp.abs(xp.sum(pairs * xp.where(endless, 0, covariance), axis=(-2, -1))))
    return xp.where(xp.any(endless & (pairs != 0), axis=(-2, -1)), np.inf, std)
