"""The frequency response of each block, and its slopes. In NumPy, which needs no compiling."""

import numpy as np
from jaxtyping import Complex, Float

from jaxbcd._models.model import Model, TransferFunction

Frequencies = Float[np.ndarray, " frequencies"]
Response = Complex[np.ndarray, " frequencies"]


def polynomials(block: TransferFunction) -> tuple[np.ndarray, np.ndarray]:
    return np.asarray(block.num, float), np.asarray(block.den, float)


def block_response(block: TransferFunction, omega: Frequencies) -> Response:
    (num, den), s = polynomials(block), 1j * omega
    return np.polyval(num, s) / np.polyval(den, s) * np.exp(-s * float(block.delay))


def blocks_on(model: Model, column: int) -> dict[int, TransferFunction]:
    return {i: block for i, block in enumerate(model.blocks) if model.inputs[i] == column}


def response_slopes(
    model: Model, column: int, omega: Frequencies
) -> Complex[np.ndarray, "frequencies parameters"]:
    """The derivative of the response to one input in `params`, for a model with one output."""
    s, names = 1j * omega, model.param_names
    slopes = np.zeros((len(names), len(omega)), complex)
    for index, block in blocks_on(model, column).items():
        den, response = np.polyval(polynomials(block)[1], s), block_response(block, omega)
        for power in range(1, block.order.poles + 1):
            place = names.index(f"a{power}[{index}]")
            slopes[place] = -response * s ** (power + block.integrators) / den
        for power in range(block.order.zeros + 1):
            place = names.index(f"b{power}[{index}]")
            slopes[place] = s**power / den * np.exp(-s * float(block.delay))
        if block.delay_range:
            slopes[names.index(f"delay[{index}]")] = -s * response
    return slopes.T
