"""Options that do not go together, each with its reason."""

from jaxbcd._fitting.task import Plan
from jaxbcd._models.modal_model import AnyModel, ModalModel
from jaxbcd._objective import is_separable
from jaxbcd._records.measurements import Records, are_responses
from jaxbcd._solvers import BlockDescent


def check_combination(plan: Plan, start: AnyModel, records: Records, constrained: bool) -> None:
    is_modal, shares = isinstance(start, ModalModel), is_separable(start, records)
    spectral = are_responses(records)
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
    }
    for message, applies in refusals.items():
        if applies:
            raise ValueError(message)
