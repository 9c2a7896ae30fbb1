"""Options that do not go together, each with its reason in the mathematics."""

import numpy as np

from jaxbcd._base.arrays import is_traced
from jaxbcd._base.messages import Message, setting
from jaxbcd._fitting.task import Plan
from jaxbcd._models.modal_model import AnyModel, ModalModel
from jaxbcd._models.physical import Physical
from jaxbcd._records.measurements import Records, are_responses
from jaxbcd._solvers import BlockDescent, Optax

# Periods that differ by less than this share count as one. A noise model cannot tell them apart.
_SAME_PERIOD = 1e-3


def check_combination(plan: Plan, start: AnyModel, records: Records) -> None:
    is_modal, spectral, solver = isinstance(start, ModalModel), are_responses(records), plan.solver
    in_time = () if spectral else records
    references = {0 if data.reference is None else data.reference.shape[1] for data in in_time}
    has_noise, instrumented = plan.noise is not None, any(references)
    is_whitened = has_noise or instrumented
    periods = [] if is_traced([data.dt for data in in_time]) else [float(d.dt) for d in in_time]
    is_even = all(d.t is None for d in in_time) and np.allclose(
        periods, periods[:1], _SAME_PERIOD, 0
    )
    descends = isinstance(solver, Optax) or (
        isinstance(solver, BlockDescent) and solver.step == "gn"
    )
    if is_modal and isinstance(solver, BlockDescent):
        raise ValueError(
            "The steps of BlockDescent are formulas in the polynomial coefficients of one block, "
            "and a modal model has other unknowns: frequencies, damping ratios and participations. "
            "Use Joint, or write the modes as blocks, as in [(2, 1)] * 4."
        )
    if isinstance(start, Physical) and isinstance(solver, BlockDescent):
        raise ValueError(
            "BlockDescent steps on one transfer function at a time, and a physical parameter may "
            "move them all. Use Joint."
        )
    if len(references) > 1:
        raise ValueError(
            "The records differ in their references. Give each the same columns, or none."
        )
    if has_noise and spectral:
        raise ValueError(
            "A noise model predicts noise from its past, and a response has no past. Give the "
            "response its std instead."
        )
    if is_whitened and not is_even:
        raise ValueError(
            f"{'A noise model' if has_noise else 'A reference'} needs even samples at one period, "
            "since the noise is filtered in discrete time. Resample the records."
        )
    if plan.noise and plan.noise[0] and _has_no_runs(in_time, plan.noise[0] + 1):
        raise ValueError(
            f"The noise model predicts a sample from the {plan.noise[0]} before it, and the gaps "
            "leave too few such runs. Use a noise model with fewer poles, or none."
        )
    if instrumented and descends:
        raise ValueError(
            "With a reference there is no cost to descend. Use Joint, or BlockDescent with SRIVC "
            "steps."
        )
    if not (plan.stable or spectral or is_whitened):
        raise ValueError(
            "An unstable plant is measured under feedback, where a plain fit is biased. With "
            + Message("stable=False, pass Data(reference=...)", "--unstable, pass --reference")
            + Message(f" or set {setting('noise', 'auto')}; or fit a response.")
        )


def _has_no_runs(records: Records, length: int) -> bool:
    """Whether some output has fewer runs of this many observed samples than a run is long."""
    if all(data.mask is None for data in records) or is_traced([data.mask for data in records]):
        return False
    windows = (
        np.lib.stride_tricks.sliding_window_view(data._observed, length, axis=0)
        for data in records
        if len(data) >= length
    )
    return bool(np.any(sum(window.all(axis=-1).sum(axis=0) for window in windows) < length))
