"""Options that do not go together, each with its reason."""

import numpy as np

from jaxbcd._base.arrays import is_traced
from jaxbcd._fitting.task import Plan
from jaxbcd._models.modal_model import AnyModel, ModalModel
from jaxbcd._objective import is_separable
from jaxbcd._records.measurements import Records, are_responses
from jaxbcd._solvers import BlockDescent, Optax


def check_combination(plan: Plan, start: AnyModel, records: Records, constrained: bool) -> None:
    is_modal, shares = isinstance(start, ModalModel), is_separable(start, records)
    spectral, solver = are_responses(records), plan.solver
    in_time = () if spectral else records
    references = {0 if data.reference is None else data.reference.shape[1] for data in in_time}
    has_noise, instrumented = plan.noise is not None, any(references)
    is_whitened = has_noise or instrumented
    what = "A noise model" if has_noise else "A reference"
    has_gaps = any(
        d.mask is not None and (is_traced(d.mask) or not d._observed.all()) for d in in_time
    )
    periods = [] if is_traced([data.dt for data in in_time]) else [float(d.dt) for d in in_time]
    descends = isinstance(solver, Optax) or (
        isinstance(solver, BlockDescent) and solver.step == "gn"
    )
    refusals = {
        "robust=True is for time records. Give a bad line a weight of zero.": (
            plan.robust and spectral
        ),
        "robust=True is for one output and plain orders. Mask the bad samples of each output.": (
            plan.robust and shares
        ),
        "BlockDescent visits blocks with plain orders, and modes are fitted together. Use Joint, "
        "or pass orders such as [(2, 1)] * 4.": is_modal and isinstance(plan.solver, BlockDescent),
        "Modes are found in any order, so fixed and bounds cannot name one. Cut a response to a "
        "band, or pass plain orders.": is_modal and constrained,
        "The records differ in their references. Give each the same columns, or none.": (
            len(references) > 1
        ),
        "A noise model is for time records. Give a response its std instead.": has_noise
        and spectral,
        f"{what} is for one output and plain orders. For modes or several outputs, fit "
        "FrequencyData.estimate(data), which uses a reference too.": is_whitened and shares,
        f"{what} needs every sample, since the noise is predicted from its past. Split the record "
        "at its gaps and pass the parts as a list.": is_whitened and has_gaps,
        f"{what} needs even samples at one period, since the noise is filtered in discrete time. "
        "Resample the records.": is_whitened
        and (
            any(data.t is not None for data in in_time)
            or not np.allclose(periods, periods[:1], 1e-3, 0)
        ),
        f"{what} needs every sample, and robust=True leaves some out. Mend the outliers first.": (
            is_whitened and plan.robust
        ),
        "With a reference there is no cost to descend. Use Joint, or BlockDescent with SRIVC "
        "steps.": instrumented and descends,
        "An unstable plant is measured under feedback, where a plain fit is biased. With "
        'stable=False, pass Data(reference=...) or set noise="auto"; or fit a response.': (
            not (plan.stable or spectral or is_whitened)
        ),
    }
    for message, applies in refusals.items():
        if applies:
            raise ValueError(message)
