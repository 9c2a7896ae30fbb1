"""The objects of python-control and scipy.signal. Both are slow to import, so that waits."""

from typing import Any, Literal

import numpy as np

from jaxbcd._base.arrays import is_traced
from jaxbcd._base.extras import extra
from jaxbcd._exchange.export import Export
from jaxbcd._exchange.imports import from_fractions, from_roots
from jaxbcd._models.model import Model
from jaxbcd._models.polynomials import block_of
from jaxbcd._models.state_space import StateSpace, as_matrices
from jaxbcd._records.frequency import FrequencyData, without_unit_axes

Form = Literal["tf", "ss"]


def to_control(
    model: Any, dt: Any = None, *, form: Form | None = None, pade: int | None = None
) -> Any:
    """A python-control `TransferFunction` or `StateSpace`, with an input for each column of u.

    Args:
        model: Any model, a `TransferFunction`, or the result of a fit. A `FrequencyData` gives a
            `FrequencyResponseData` with sorted lines, which holds no `std`, weight or coherence.
        dt: A sampling period gives the exact zero-order-hold equivalent, delays included.
        form: `"tf"` for a transfer function, `"ss"` for state space. By default a modal model
            becomes a minimal state space, a `StateSpace` keeps its states, and blocks become a
            transfer function.
        pade: The order of the Padé approximation that stands for a delay in continuous time.
    """
    if isinstance(model, FrequencyData):
        if dt is not None or pade is not None or form not in (None, "tf"):
            raise ValueError(
                "dt, form and pade apply to models, and this is a frequency response. Leave them "
                "out, or fit a model first."
            )
        return _to_response_data(model)
    control, export = _control(), Export(model, dt, pade)
    if _is_state_space(form, export):
        return control.ss(*export.matrices(), export.dt or 0)
    rows = list(map(export.fractions, range(export.outputs)))
    nums, dens = ([[fraction[side] for fraction in row] for row in rows] for side in (0, 1))
    return control.tf(nums, dens, export.dt or 0)


def to_scipy(
    model: Any, dt: Any = None, *, form: Form | None = None, pade: int | None = None
) -> Any:
    """A scipy.signal `TransferFunction` or `StateSpace`. The arguments are as in `to_control`.

    In SciPy, only state space holds several inputs.
    """
    from scipy import signal

    export = Export(model, dt, pade)
    timing = {} if export.dt is None else {"dt": export.dt}
    if _is_state_space(form, export):
        return signal.StateSpace(*export.matrices(), **timing)
    if export.width > 1:
        raise ValueError(
            f"The model has {export.width} inputs, and SciPy's transfer functions hold one. "
            'Pass form="ss", or use to_control.'
        )
    # The constructor would drop leading coefficients below 1e-14. The attributes keep them.
    system = signal.TransferFunction([1.0], [1.0], **timing)
    nums, dens = zip(*(row[0] for row in map(export.fractions, range(export.outputs))), strict=True)
    rows = np.array([np.pad(num, (max(map(len, nums)) - len(num), 0)) for num in nums])
    system.num, system.den = rows if export.outputs > 1 else rows[0], dens[0]
    return system


def from_control(system: Any) -> Any:
    """The `Model`, with a block for each input, of a continuous python-control system.

    A state space with several outputs gives a `StateSpace`. A `FrequencyResponseData` gives a
    `FrequencyData`, with its lines in the same order.
    """
    control = _control()
    if isinstance(system, control.FrequencyResponseData):
        return _from_response_data(system)
    if not isinstance(system, control.TransferFunction | control.StateSpace):
        raise ValueError(
            "Expected a TransferFunction, StateSpace or FrequencyResponseData of python-control, "
            f"not {type(system)}. Build one with control.tf, control.ss or control.frd."
        )
    if isinstance(system, control.StateSpace):
        return _from_matrices(system)
    _require_supported(system.dt, system.noutputs)
    return from_fractions(zip(system.num[0], system.den[0], strict=True))


def from_scipy(system: Any) -> Any:
    """The model of a continuous scipy.signal system, as in `from_control`."""
    from scipy import signal

    if not isinstance(system, signal.lti | signal.dlti):
        raise ValueError(
            f"Expected a system of scipy.signal, not {type(system)}. Build one with "
            "scipy.signal.lti, or pass coefficients straight to jaxbcd.TransferFunction."
        )
    if isinstance(system, signal.StateSpace):
        return _from_matrices(system)
    if isinstance(system, signal.ZerosPolesGain):
        _require_supported(system.dt, len(np.atleast_2d(system.zeros)))
        num = np.real_if_close(system.gain) * from_roots(np.ravel(system.zeros))
        return from_fractions([(num, from_roots(system.poles))])
    _require_supported(system.dt, len(np.atleast_2d(system.num)))
    return from_fractions([(system.num, system.den)])


def _from_matrices(system: Any) -> Model | StateSpace:
    _require_supported(system.dt, 1)
    matrices = as_matrices(system.A, system.B, system.C, system.D)
    if len(system.C) > 1:
        return StateSpace(*matrices)
    a, b, c, d = (np.asarray(matrix, float) for matrix in matrices)
    return Model.miso(*(block_of(a, b[:, i], c, d[:, i], 0.0) for i in range(b.shape[1])))


def _to_response_data(frf: FrequencyData) -> Any:
    if is_traced(frf) or frf.omega.ndim != 1:
        raise ValueError(
            "The frequency response is traced, or a batch. Export one at a time, outside jit."
        )
    # python-control interpolates and draws on the assumption that the lines are sorted.
    order = np.argsort(np.asarray(frf.omega), kind="stable")
    matrix = np.asarray(frf.response).reshape(-1, *frf._shape)[order]
    return _control().frd(np.moveaxis(matrix, 0, -1), np.asarray(frf.omega)[order], dt=0)


def _from_response_data(system: Any) -> FrequencyData:
    if system.dt:
        raise ValueError(
            f"The response is of a discrete-time system (dt={system.dt}), so it includes the lag "
            "of the hold. Divide that out, or accept it as a delay of dt/2, and pass "
            "control.frd(response, omega) with no dt."
        )
    # The attribute was renamed in python-control 0.10.2.
    matrix = np.moveaxis(system.frdata if hasattr(system, "frdata") else system.fresp, -1, 0)
    return FrequencyData(without_unit_axes(matrix), omega=system.omega)


def _control() -> Any:
    return extra("control", "Exchange with python-control")


def _is_state_space(form: Form | None, export: Export) -> bool:
    if form is None:
        return not isinstance(export.model, Model)
    if form not in ("tf", "ss"):
        raise ValueError(f'form is {form!r}. Use "tf" for a transfer function, or "ss".')
    return form == "ss"


def _require_supported(dt: Any, outputs: int) -> None:
    if dt:
        raise ValueError(
            f"The system is in discrete time (dt={dt}), and many continuous systems share its "
            "samples. Pass the continuous system, or simulate this one and fit the record."
        )
    if outputs != 1:
        raise ValueError(
            f"The system has {outputs} outputs. Import them one at a time, or as state space."
        )
