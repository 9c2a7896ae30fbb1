"""What a result remembers of its data and of its search, so that it can word its notices."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

from jaxbcd._base.pytree import exportable

FLAWS = ("spikes", "clipped", "frozen", "stale")
LISTED_RUNS = 5
RUNNERS_UP = 3


@exportable
class Evidence(NamedTuple):
    """Times are in the user's unit.

    Attributes:
        at_bound: Which parameters a bound holds.
        offset_share: Of Σe², what an offset would remove.
        transient_share: Of Σe², by how much the start exceeds its due.
        state_share: Of the output's variation, what is put down to the initial states.
        block_shares: Likewise, to each block.
        drift_share: Of Σe², what a trend would remove.
        depends: Whether the residual depends on the inputs.
        feedback: Whether the inputs depend on the residual.
        flaws: For each record and each of `FLAWS`, the number of samples and of runs, and then the
            first sample and the end of each of the first `LISTED_RUNS`.
        smooth_outliers: How many outliers were left out that did not look like flaws.
        gain_correlations: Of each block's gain, with other inputs, a trend, and the initial state.
        input_novelty: The share of each block's input that other inputs do not explain.
        input_periods: After which each block's input repeats, if nothing shows its onset; or 0.
        runners_up: The parameters of the next best minima that the search met.
        runner_up_excess: By how much their V is higher; infinite where there is none.
        noise_at_input: V, times the noise's colour where the parameters feel it.
    """

    samples: Float[Array, ""]
    unknowns: Float[Array, ""]
    period: Float[Array, ""]
    duration: Float[Array, ""]
    at_bound: Bool[Array, " parameters"]
    offset_share: Float[Array, ""]
    transient_share: Float[Array, ""]
    state_share: Float[Array, ""]
    block_shares: Float[Array, " blocks"]
    drift_share: Float[Array, ""]
    depends: Bool[Array, ""]
    feedback: Bool[Array, ""]
    flaws: Int[Array, "records kinds entries"]
    smooth_outliers: Float[Array, ""]
    gain_correlations: Float[Array, "blocks 3"]
    input_novelty: Float[Array, " blocks"]
    input_periods: Float[Array, " blocks"]
    runners_up: Float[Array, "runners parameters"]
    runner_up_excess: Float[Array, " runners"]
    noise_at_input: Float[Array, ""]


@exportable
class SharedEvidence(NamedTuple):
    """The same for a modal model or one with several outputs. A modal model's blocks are its direct
    term, its rigid-body modes and its flexible ones.

    Attributes:
        percents: The fit of each output.
        significance: Above 1, what a block explains is beyond chance.
        has_level: Whether much of some residual is a constant.
    """

    samples: Float[Array, ""]
    unknowns: Float[Array, ""]
    percents: Float[Array, " outputs"]
    significance: Float[Array, " blocks"]
    poles_at_bound: Bool[Array, " blocks"]
    delay_at_bound: Bool[Array, ""]
    input_novelty: Float[Array, " inputs"]
    has_level: Bool[Array, ""]
    depends: Bool[Array, ""]
