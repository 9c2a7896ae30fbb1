"""How a fit ended."""

from enum import IntEnum

from jaxbcd._base.messages import Message, setting


class FitWarning(UserWarning):
    """A fit made outside JAX's transforms did not converge."""


class Status(IntEnum):
    """How a fit ended. Only `CONVERGED` is a stationary point that the data determine."""

    CONVERGED = 0
    MAX_ITERATIONS = 1
    STALLED = 2
    NOT_EXCITED = 3
    UNIDENTIFIABLE = 4
    UNSTABLE = 5
    NOT_FINITE = 6
    WEAK_REFERENCE = 7

    @property
    def message(self) -> str:
        """The cause, and the remedy."""
        return _MESSAGES[self]

    def __str__(self) -> str:
        return self.name.lower().replace("_", " ")


_MESSAGES = {
    Status.CONVERGED: "The fit is at a stationary point of the cost.",
    Status.MAX_ITERATIONS: (
        "The solver ran out of steps before it reached a stationary point. "
        + Message("Allow more, or fit again from result.model.", "Try fewer poles or blocks.")
    ),
    Status.STALLED: (
        "The steps became small away from a stationary point. "
        + Message(
            "Use a smaller tol, float64 or fewer poles, or pass orders in place of a "
            "starting model.",
            "Use fewer poles.",
        )
    ),
    Status.NOT_EXCITED: (
        "The input does not excite the model: it is zero, or has too few frequencies for this "
        "many parameters. Use an input with more excitation, or fewer poles."
    ),
    Status.UNIDENTIFIABLE: (
        "The data do not determine the parameters: there are too many poles, or the input does "
        "not excite them. Use fewer poles or blocks, or an input with more excitation."
    ),
    Status.UNSTABLE: (
        "The data call for an unstable pole. "
        + Message("Allow it with stable=False", "Allow it with --unstable")
        + Message(
            f"; a time record then needs a reference, or {setting('noise', 'auto')}. If the "
            f"plant is stable, try {setting('integrators', 1)} for a ramp, "
            f"{setting('drift', True)}, {setting('offset', True)}"
        )
        + Message(", orders in place of a start", "")
        + ", or those two remedies for feedback."
    ),
    Status.WEAK_REFERENCE: (
        Message(
            "The reference explains too little of the input to tell the plant from the "
            "controller. Record with a larger or richer one, or leave it out and use "
            f"{setting('noise', 'auto')}."
        )
    ),
    Status.NOT_FINITE: (
        "The data, the start or its response holds NaN or infinity, or time does not "
        "advance. "
        + Message(
            "Mask missing outputs, and check u, dt and the starting model.",
            "Check the chosen columns.",
        )
    ),
}
