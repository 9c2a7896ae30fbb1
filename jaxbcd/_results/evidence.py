"""What a result remembers of its data and of its search, so that it can word its notices."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

from jaxbcd._base.pytree import exportable

FLAWS = ("spikes", "clipped", "frozen", "stale")
LISTED_RUNS = 5
RUNNERS_UP = 3


@exportable
class Evidence(NamedTuple):
    """Times are in the user's unit. Shares of Σe² are those of the output that has the largest.

    The fields from `state_share` on are None where a fit, or an older file, does not have them.
    A modal model's blocks are its direct term, its rigid-body modes and its flexible ones.

    Attributes:
        at_bound: Which parameters a bound holds.
        offset_share: Of Σe², what an offset would remove.
        transient_share: Of Σe², by how much the start exceeds its due.
        state_share: Of the output's variation, what is put down to the initial states.
        block_shares: Likewise, to each block.
        drift_share: Of Σe², what a trend would remove.
        depends: Whether the residual depends on the inputs.
        feedback: Whether the inputs follow the residual, and the outputs lead them.
        flaws: For each output of each record, and each of `FLAWS`: the number of samples and of
            runs, and then the first sample and the end of each of the first `LISTED_RUNS`.
        smooth_outliers: How many outliers were left out that did not look like flaws.
        gain_correlations: Of each block's gain, with other inputs, a trend, and the initial state.
        input_novelty: The share of an input that the others do not explain: for each block's, or
            with a `significance` for each column. It is zero for an input that never moves.
        input_periods: After which each block's input repeats, if nothing shows its onset; or 0.
        runners_up: The parameters of the next best minima that the search met.
        runner_up_excess: By how much their V is higher; infinite where there is none.
        noise_at_input: V, times the noise's colour at the frequencies that set the parameters.
        significance: Above 1, what a block explains is beyond chance.
        null_directions: Of a physical model: changes of its parameters that leave the fit as it
            is, in rows. The other rows are zero.
        black_box_share: Of Σe², what a black box of its order leaves, if clearly less; or 1.
        lines: The frequencies to which a function of s was fitted.
        stand_ins: Which modes lie outside the band, or at the limits of what the data resolve.
        spoilt_share: Of Σe², what is at spikes and frozen samples.
        reversed: Whether the output leads an input, and no input leads the output.
        controlled: Whether the output alone determines an input, within the same sample.
        constant_inputs: Which columns of u stay at one value other than zero.
        wanders: Whether the residual drifts so slowly that the standard errors are too small.
        structured: Whether each output's residual has a pattern that the fit does not allow for.
        chosen: Whether `select` preferred this structure to simpler ones that it fitted.
        noise_levels: With `weight="auto"`, the noise of each channel as a share of the response,
            and its floor as a share of the largest response.
        conjugate_percent: Of a response: the fit of its conjugate, if that is far closer; or 0.
        disagreement: Likewise: the lowest and highest ω at which the channels see one mode, and on
            how many modes they disagree; or zeros.
    """

    samples: Float[Array, ""]
    unknowns: Float[Array, ""]
    period: Float[Array, ""]
    duration: Float[Array, ""]
    at_bound: Bool[Array, " parameters"]
    offset_share: Float[Array, ""]
    transient_share: Float[Array, ""]
    drift_share: Float[Array, ""]
    depends: Bool[Array, ""]
    feedback: Bool[Array, ""]
    flaws: Int[Array, "signals kinds entries"]
    smooth_outliers: Float[Array, ""]
    input_novelty: Float[Array, " inputs"]
    state_share: Float[Array, ""] | None = None
    block_shares: Float[Array, " blocks"] | None = None
    gain_correlations: Float[Array, "blocks 3"] | None = None
    input_periods: Float[Array, " blocks"] | None = None
    runners_up: Float[Array, "runners parameters"] | None = None
    runner_up_excess: Float[Array, " runners"] | None = None
    noise_at_input: Float[Array, ""] | None = None
    significance: Float[Array, " blocks"] | None = None
    stand_ins: Bool[Array, " blocks"] | None = None
    null_directions: Float[Array, "parameters parameters"] | None = None
    black_box_share: Float[Array, ""] | None = None
    lines: Float[Array, " lines"] | None = None
    spoilt_share: Float[Array, ""] | None = None
    reversed: Bool[Array, ""] | None = None
    controlled: Bool[Array, ""] | None = None
    constant_inputs: Bool[Array, " columns"] | None = None
    wanders: Bool[Array, ""] | None = None
    structured: Bool[Array, " outputs"] | None = None
    chosen: Bool[Array, ""] | None = None
    noise_levels: Float[Array, "channels 2"] | None = None
    conjugate_percent: Float[Array, ""] | None = None
    disagreement: Float[Array, " 3"] | None = None
