"""On measured structures, the last shared modes to be counted often only mop up."""

from collections.abc import Callable
from dataclasses import replace

from jaxbcd._models.modal import Modal
from jaxbcd._models.modal_model import ModalModel
from jaxbcd._selection.ranking import Selection
from jaxbcd._selection.selection import Interrupted

# As a ratio of what two models leave unexplained.
_NEARLY_AS_CLOSE = 1.25


def fewest_modes(selection: Selection) -> tuple[Modal, float] | None:
    """The least count that was nearly as close as the chosen one, and its fit, if that is fewer."""
    if not isinstance(model := selection.best.model, ModalModel):
        return None
    chosen, *rivals = selection.rows
    most = _NEARLY_AS_CLOSE * (100 - chosen.fit_percent)
    close = [row for row in rivals if row.status is None and 100 - row.fit_percent <= most]
    row = min([chosen, *close], key=lambda row: len(row.orders))
    if not (spare := len(chosen.orders) - len(row.orders)):
        return None
    return replace(model.structure, modes=(model.structure.modes or 0) - spare), row.fit_percent


def without_spare_modes(selection: Selection, fit: Callable[[Modal], Selection]) -> Selection:
    """Where such modes kept the fit from converging, the fit without them, if that converges."""
    if selection.best.converged or not (fewest := fewest_modes(selection)):
        return selection
    try:
        smaller = fit(fewest[0])
    except KeyboardInterrupt:
        raise Interrupted(selection) from None
    if not smaller.best.converged:
        return selection
    rivals = [row for row in selection.rows if row.orders != smaller.rows[0].orders]
    in_turn = selection._in_turn + smaller._in_turn
    return replace(smaller, rows=(*smaller.rows, *rivals), _in_turn=in_turn)
