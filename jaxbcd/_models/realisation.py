"""State-space forms of concrete blocks, in NumPy's float64 whatever JAX's precision."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxbcd._base.arrays import is_traced
from jaxbcd._filters import Hold
from jaxbcd._models.any_model import LinearModel, as_any_model
from jaxbcd._models.modal_model import ModalModel
from jaxbcd._models.model import Model
from jaxbcd._models.physical import Physical
from jaxbcd._models.state_space import StateSpace
from jaxbcd._records.timing import as_period

_TAYLOR_TERMS = 10
_FREQUENCIES_AT_ONCE = 4096


class Block(NamedTuple):
    """A transfer function, highest power first, and the input column that it reads."""

    num: Float[np.ndarray, "*outputs zeros+1"]
    den: Float[np.ndarray, " degree+1"]
    delay: float
    column: int
    # The relative precision to which the delay was stored.
    eps: float

    @property
    def poles(self) -> Complex[np.ndarray, " degree"]:
        return np.roots(self.den).astype(complex)

    @property
    def realised(self) -> "Realisation":
        """Without the delay."""
        return realise(np.atleast_2d(self.num), self.den)

    def lag(self, dt: float) -> float:
        """The delay in samples. One of whole samples must not gain a fraction by rounding."""
        lag = self.delay / dt
        return round(lag) if abs(lag - round(lag)) <= 8 * self.eps * lag else lag


class Realisation(NamedTuple):
    """x' = a·x + b·u and y = c·x + d·u, with one input."""

    a: Float[np.ndarray, "states states"]
    b: Float[np.ndarray, " states"]
    c: Float[np.ndarray, "outputs states"]
    d: Float[np.ndarray, " outputs"]


class Sampled(NamedTuple):
    """x⁺ − x = growth·x + drive·v and y = c·x + d·v, after a wait of `wait` samples.

    v holds the input, and under a first-order hold its next increment too.
    """

    growth: Float[np.ndarray, "states states"]
    drive: Float[np.ndarray, "states terms"]
    c: Float[np.ndarray, "outputs states"]
    d: Float[np.ndarray, "outputs terms"]
    wait: int


def concrete_model(source: Any) -> LinearModel:
    """One model whose numbers can be read: itself, that of a block, or that of a result."""
    model = as_any_model(getattr(source, "model", source))
    if is_traced(model):
        raise ValueError("The model is traced. Call this function outside jit, vmap and grad.")
    if model._is_batch:
        raise ValueError(
            "This takes one model or result. "
            "Pick it from a batch with jax.tree.map(lambda leaf: leaf[0], results)."
        )
    return model


def as_blocks(model: LinearModel) -> Model:
    return model if isinstance(model, Model) else model.to_blocks()


def rational(model: LinearModel) -> Model | ModalModel | StateSpace:
    """A physical model as its function returns it, unless that is a function of s."""
    return model._rational if isinstance(model, Physical) else model


def longest_delay(model: LinearModel) -> float:
    """Of a model whose numbers can be read."""
    if isinstance(model, Physical):
        each = (model._of_record(number) for number in range(len(model._conditions)))
        return max(longest_delay(one._rational) for one in each) if model._is_delayed else 0.0
    parts = model.blocks if isinstance(model, Model) else [model]
    return max(float(np.max(part.delay)) for part in parts)


def concrete_blocks(source: Any, several_outputs: bool = False) -> list[Block]:
    """The blocks of one model, of a transfer function, or of a result's model."""
    model = as_blocks(concrete_model(source))._with_rows
    if model._shape[0] > 1 and not several_outputs:
        raise ValueError(
            f"The model has {model._shape[0]} outputs, and this function takes one. "
            "Build a model from one row of each numerator."
        )
    blocks = []
    for block, column in zip(model.blocks, model.inputs, strict=True):
        num, den = np.array(block.num, float), np.array(block.den, float)
        if not np.isfinite([*num.flat, *den, block.delay]).all() or den[0] == 0:
            raise ValueError(
                f"{block!r} has a coefficient that is not finite, or a pole at infinity. "
                "If it comes from a fit, look at that fit's status."
            )
        eps = float(np.finfo(block.delay.dtype).eps)
        blocks.append(Block(num, den, float(block.delay), column, eps))
    return blocks


def concrete_period(dt: Any) -> float:
    """A sampling period whose value is known."""
    if is_traced(dt):
        raise ValueError("dt is traced. Call this function outside jit, vmap and grad.")
    return float(as_period(dt))


def realise(nums: Float[np.ndarray, "outputs size"], den: Float[np.ndarray, " n+1"]) -> Realisation:
    """The filters num/den for each row of `nums`, in balanced companion form."""
    from scipy.linalg import matrix_balance  # Slow to import.

    order = len(den) - 1
    tops = np.pad(nums, ((0, 0), (order + 1 - nums.shape[1], 0))) / den[0]
    monic, a = den[1:] / den[0], np.eye(order, k=-1)
    a[:1] = -monic
    scale = matrix_balance(a, permute=False, separate=True)[1][0] if order else np.ones(0)
    scale = scale / scale[:1]
    c = tops[:, 1:] - tops[:, :1] * monic
    return Realisation(a * scale / scale[:, None], np.eye(1, order)[0], c * scale, tops[:, 0])


def series(first: Realisation, second: Realisation) -> Realisation:
    """`second` driven in continuous time by the only output of `first`."""
    gap = np.zeros((len(first.b), len(second.b)))
    return Realisation(
        np.block([[first.a, gap], [np.outer(second.b, first.c), second.a]]),
        np.append(first.b, second.b * first.d),
        np.hstack([np.outer(second.d, first.c), second.c]),
        second.d * first.d,
    )


def parallel(parts: Sequence[Realisation]) -> Realisation:
    """The sum of systems that read one input."""
    from scipy.linalg import block_diag  # Slow to import.

    a, b, c, d = zip(*parts, strict=True)
    return Realisation(block_diag(*a), np.concatenate(b), np.hstack(c), np.sum(d, axis=0))


def delay_line(samples: int) -> Realisation:
    """In discrete time."""
    taps = np.eye(samples + 1)
    return Realisation(taps[:-1, 1:], taps[:-1, 0], taps[-1:, 1:], taps[-1:, 0])


def held(system: Realisation, dt: float, lag: float) -> tuple[Realisation, int]:
    """In discrete time, and the whole samples of its delay that must come before it."""
    growth, drive, c, d, wait = discretise(system, dt, lag)
    return Realisation(np.eye(len(growth)) + growth, drive[:, 0], c, d[:, 0]), wait


def discretise(system: Realisation, dt: float, lag: float, hold: Hold = "zoh") -> Sampled:
    """The exact sampled form of a system that is delayed by `lag` samples."""
    order, terms = len(system.b), 2 if hold == "foh" else 1
    generator = np.eye(order + terms, k=1)
    generator[:order, : order + 1] = dt * np.column_stack([system.a, system.b])
    readout = np.pad(np.column_stack([system.c, system.d]), ((0, 0), (0, terms - 1)))
    # Wait too long, by whole samples, and read the output ahead by the excess.
    wait = math.ceil(lag)
    readout = readout + readout @ expm1(generator * (wait - lag))
    step = expm1(generator)[:order]
    return Sampled(step[:, :order], step[:, order:], readout[:, :order], readout[:, order:], wait)


def sampled_response(
    system: Realisation, frequency: Float[np.ndarray, " nodes"], dt: float, lag: float, hold: Hold
) -> Complex[np.ndarray, "nodes outputs"]:
    """The gain from input samples to output samples, at frequencies in radians a sample."""
    if hold == "periodic":
        a, b, c, d = system
        form, wait = Sampled(a * dt, b[:, None] * dt, c, d[:, None], 0), lag
        rate = 1j * frequency
    else:
        form = discretise(system, dt, lag, hold)
        rate, wait = np.expm1(1j * frequency), form.wait
    gains = []
    for part in np.array_split(rate, len(rate) // _FREQUENCIES_AT_ONCE + 1):
        terms = np.vander(part, form.d.shape[1], increasing=True)[..., None]
        pencil = part[:, None, None] * np.eye(len(system.b)) - form.growth
        gains.append(
            (form.c @ np.linalg.solve(pencil, form.drive @ terms) + form.d @ terms)[..., 0]
        )
    return np.concatenate(gains) * np.exp(-1j * frequency * wait)[:, None]


def expm1(matrix: Float[np.ndarray, "n n"]) -> Float[np.ndarray, "n n"]:
    """exp(matrix) − I. Unlike SciPy's expm, it keeps the small entries that fast sampling gives."""
    squarings = max(math.frexp(np.abs(matrix).sum())[1], 0) + 8
    small, growth = np.ldexp(matrix, -squarings), np.zeros_like(matrix)
    for term in range(_TAYLOR_TERMS + len(matrix), 0, -1):
        growth = (small + small @ growth) / term
    for _ in range(squarings):
        growth = 2 * growth + growth @ growth
    return growth
