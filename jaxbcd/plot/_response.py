"""The frequency response of each block, and its uncertainty. In NumPy, which needs no compiling."""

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


def relative_errors(
    model: Model,
    covariance: Float[np.ndarray, "parameters parameters"],
    column: int,
    omega: Frequencies,
) -> tuple[Frequencies, Frequencies]:
    """The standard errors of log |G| and of the phase for one input, to first order."""
    s, slopes, total = 1j * omega, {}, np.zeros(len(omega), complex)
    for index, block in blocks_on(model, column).items():
        den, response = np.polyval(polynomials(block)[1], s), block_response(block, omega)
        for power in range(1, block.order.poles + 1):
            slopes[f"a{power}[{index}]"] = -response * s ** (power + block.integrators) / den
        for power in range(block.order.zeros + 1):
            slopes[f"b{power}[{index}]"] = s**power / den * np.exp(-s * float(block.delay))
        if block.delay_range:
            slopes[f"delay[{index}]"] = -s * response
        total += response
    places = [model.param_names.index(name) for name in slopes]
    relative, spread = np.array(list(slopes.values())) / total, covariance[np.ix_(places, places)]
    gain, phase = (np.sum(part * (spread @ part), 0) for part in (relative.real, relative.imag))
    return np.sqrt(np.abs(gain)), np.sqrt(np.abs(phase))
