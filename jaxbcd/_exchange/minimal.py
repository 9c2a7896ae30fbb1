"""A modal model in state space, with no state to spare."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxbcd._models.modal_model import ModalModel
from jaxbcd._models.realisation import realise


class Matrices(NamedTuple):
    """x' = a·x + b·u and y = c·x + d·u."""

    a: Float[np.ndarray, "states states"]
    b: Float[np.ndarray, "states inputs"]
    c: Float[np.ndarray, "outputs states"]
    d: Float[np.ndarray, "outputs inputs"]

    @property
    def transposed(self) -> "Matrices":
        return Matrices(self.a.T, self.c.T, self.b.T, self.d.T)


def modal_terms(model: ModalModel) -> list[Matrices]:
    """The direct term, the rigid-body modes and each flexible mode. The delay is left out."""
    rounding = 16 * float(np.finfo(model._shared.dtype).eps)
    model = jax.tree.map(lambda leaf: np.asarray(leaf, float), model)
    parts, modal, (outputs, inputs) = model._parts, model.structure, model._shape
    terms = [Matrices(np.eye(0), np.eye(0, inputs), np.eye(outputs, 0), parts.direct)]
    if modal.rigid:
        gains, den = parts.rigid_left @ parts.rigid_right, np.eye(1, 3 - modal._derivatives)[0]
        terms.append(_minimal(gains[..., None], den, rounding))
    nums = np.moveaxis(model._numerators, 1, 0)
    for num, frequency, damping in zip(nums, parts.frequency, parts.damping, strict=True):
        # With the frequency as the unit, both states of a mode are of one size.
        scaled = (num * [1, frequency])[..., ::-1]
        a, b, c, d = _minimal(scaled, np.array([1, 2 * damping, 1]), rounding)
        terms.append(Matrices(frequency * a, frequency * b, c, d))
    return terms


def _minimal(
    nums: Float[np.ndarray, "outputs inputs size"], den: Float[np.ndarray, " n+1"], rounding: float
) -> Matrices:
    """Strictly proper fractions over one denominator."""
    (outputs, inputs, size), order = nums.shape, len(den) - 1
    # Ranks must not depend on the units of any input or output.
    of_inputs = _peaks(nums, (0, 2))
    of_outputs = _peaks(nums / of_inputs, (1, 2))
    nums = nums / of_inputs / of_outputs
    # Each mixture of inputs that has an effect drives a companion form. Rigid modes end there.
    mixing = _row_space(nums.swapaxes(1, 2).reshape(-1, inputs), rounding)
    one = realise((mixing @ nums).reshape(-1, size), den)
    a, b = np.kron(np.eye(len(mixing)), one.a), np.kron(mixing, one.b[:, None])
    c = one.c.reshape(outputs, len(a))
    seen = _row_space(np.vstack([c @ np.linalg.matrix_power(a, k) for k in range(order)]), rounding)
    if len(seen) < len(a):
        a, b, c = seen @ a @ seen.T, seen @ b, c @ seen.T
    return Matrices(a, b * of_inputs[..., 0], c * of_outputs[..., 0], np.zeros((outputs, inputs)))


def _peaks(values: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    peaks = np.abs(values).max(axis=axes, keepdims=True)
    return np.where(peaks > 0, peaks, 1)


def _row_space(matrix: Float[np.ndarray, "m n"], rounding: float) -> Float[np.ndarray, "rank n"]:
    _, sizes, rows = np.linalg.svd(matrix, full_matrices=False)
    return rows[sizes > rounding * max(matrix.shape) ** 0.5 * sizes.max(initial=0)]
