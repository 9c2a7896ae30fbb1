"""What a user should be told about a modal fit, or one with several outputs."""

from collections.abc import Iterator

import numpy as np

from jaxbcd._base.messages import Message
from jaxbcd._models.modal_model import AnyModel, ModalModel
from jaxbcd._results.evidence import SharedEvidence
from jaxbcd._results.notices import DEPENDS, MISSING_OFFSET
from jaxbcd._results.rivals import collinear_inputs
from jaxbcd._results.wording import in_words

# In per cent. Fitted to noise alone, an output gets next to nothing.
_DEAD = 2.0


def shared_notices(model: AnyModel, evidence: SharedEvidence) -> Iterator[str]:
    novelty = np.asarray(evidence.input_novelty)
    for column in np.flatnonzero(novelty == 0):
        yield f"Input {column} never moves. Leave it out."
    yield from collinear_inputs(np.arange(len(novelty)), np.where(novelty == 0, 1, novelty))
    if len(dead := np.flatnonzero(np.asarray(evidence.percents) < _DEAD)):
        yield (
            f"Output(s) {in_words(dead)} do not respond to the inputs, as with a dead or loose "
            "sensor. Check them, or leave them out."
        )
    if evidence.has_level:
        yield MISSING_OFFSET
    yield from _of_blocks(model, evidence)
    if evidence.delay_at_bound:
        yield (
            "A delay is at its bound. "
            + Message("Widen the range", "Widen the range of --delay")
            + " unless physics sets it."
        )
    if evidence.depends:
        yield (
            f"{DEPENDS} The model misses something: try more modes, or a delay. The plant may also "
            "be non-linear, or under feedback."
        )


def _of_blocks(model: AnyModel, evidence: SharedEvidence) -> Iterator[str]:
    is_spare, at_bound = np.asarray(evidence.significance) < 1, np.asarray(evidence.poles_at_bound)
    if not isinstance(model, ModalModel):
        for index in np.flatnonzero(is_spare):
            yield f"Block {index} adds nothing that stands out from the noise. Remove it."
        for index in np.flatnonzero(at_bound):
            yield f"A pole of block {index} is at its bound. Widen it unless physics sets it."
        return
    hertz, first = np.asarray(model.modes().hertz), 1 + model.structure.rigid

    def named(which: np.ndarray) -> str:
        return in_words([f"{i} ({hertz[i]:.4g} Hz)" for i in np.flatnonzero(which[first:])])

    if is_spare[1:first].any():
        yield "A rigid-body mode adds nothing that stands out from the noise. Use fewer."
    if is_spare[first:].any():
        yield (
            f"Mode(s) {named(is_spare)} may be spare, and add nothing that stands out from "
            "the noise. "
            + Message("Use fewer modes, or let Modal() count them.", "Give --modes a lower number.")
        )
    if (at_bound & ~is_spare)[first:].any():
        yield (
            f"Mode(s) {named(at_bound & ~is_spare)} lie beyond what the data resolve, in frequency "
            "or in damping, and stand in for what is there. Do not read them as modes."
        )
