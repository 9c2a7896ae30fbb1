"""`fit`: the one call that estimates a model."""

import warnings
from collections.abc import Iterable
from functools import partial
from typing import Literal

from jaxbcd._fitting.estimator import estimate
from jaxbcd._fitting.modal_start import with_counted_modes
from jaxbcd._fitting.noise import NoiseOrders
from jaxbcd._fitting.planning import Start, plan_fit
from jaxbcd._fitting.response_faults import with_faults_of_responses
from jaxbcd._models.modal import Modal
from jaxbcd._objective import InitialState
from jaxbcd._objective.constraints import Bounds, Fixed
from jaxbcd._records.measurements import Measured, Records
from jaxbcd._results.result import Result
from jaxbcd._results.status import FitWarning, Status
from jaxbcd._solvers import Solver


def fit(
    data: Measured,
    model_or_orders: Start,
    *,
    inputs: Iterable[int] | None = None,
    outputs: Iterable[int] | None = None,
    solver: Solver | None = None,
    offset: bool = False,
    initial_state: InitialState = "zero",
    drift: bool = False,
    robust: bool = False,
    stable: bool = True,
    noise: NoiseOrders = None,
    fixed: Fixed | None = None,
    bounds: Bounds | None = None,
    derivative: Literal["implicit", "unrolled"] = "implicit",
) -> Result:
    """Find the model that makes V = mean (y − Σ G_i u_i)² least, or mean w |H − G(jω)|².

    Args:
        data: A record or a frequency response, or a list of either, of one system.
        model_or_orders: The `(poles, zeros)` or `Order` of each block, or a `Modal`, from which a
            start is searched for; a `Physical`; or a model to start from. With several outputs, a
            block has one denominator, and a numerator for each output.
        inputs: With orders, the column of u that each block reads. By default all blocks share
            a single column, or each has its own.
        outputs: With orders, the output that each block feeds, so that each path has its own poles
            and delay. By default every block feeds all outputs.
        solver: `Joint`, `BlockDescent` or `Optax`. The default is `Joint`; if that is slow from
            a starting model, it is also tried after sweeps over the blocks, and the better wins.
        offset: Estimate a constant in the output of each record.
        initial_state: Each record starts at rest (`"zero"`), in equilibrium with its first
            input (`"steady"`), or in a state to be found (`"estimate"`).
        drift: Estimate a linear trend in the output of each record, its offset included.
        robust: Leave out the outputs that are outliers, clipped, frozen or merely repeated; or
            the lines of a response that are outliers. `Result.outliers` lists them.
        stable: False allows unstable poles. A time record then needs a reference or `noise`, and
            its state is estimated.
        noise: The `(poles, zeros)` of an ARMA model of each output's noise, or `"auto"`. It is
            fitted with the plant, which then holds under feedback too.
        fixed: Parameters to hold: `{"gain[0]": 2.0}`, or a list of names that keep their starting
            values. Names are those of `Model.param_names`, `gain[i]` and `frequency[i]`.
        bounds: Ranges for parameters, such as `{"frequency[1]": (5, 7)}`; None is no bound.
        derivative: `"implicit"` differentiates the stationary point, and gives NaN for a fit that
            has not converged. `"unrolled"` differentiates the steps that were taken.

    Returns:
        The result. Numerical trouble is its `status`, and warns outside JAX's transforms.

    Raises:
        ValueError: If the arguments do not make a problem that can be solved.
    """
    planned = partial(
        plan_fit,
        data,
        inputs=inputs,
        outputs=outputs,
        solver=solver,
        offset=offset,
        initial_state=initial_state,
        drift=drift,
        robust=robust,
        stable=stable,
        noise=noise,
        derivative=derivative,
    )
    # Modes have no names until they are counted.
    counts = isinstance(model_or_orders, Modal) and model_or_orders.modes is None
    plan, task = planned(
        model_or_orders, fixed=None if counts else fixed, bounds=None if counts else bounds
    )

    def fitted(records: Records) -> Result:
        own = task._replace(records=records)
        return estimate(*(with_counted_modes(plan, own) if counts else (plan, own)))

    if counts and (fixed or bounds):
        counted = with_counted_modes(plan, task)[1].start
        result = estimate(*planned(counted, fixed=fixed, bounds=bounds))
    else:
        result = fitted(task.records)
    result = with_faults_of_responses(result, task.records, fitted)
    warn_unless_converged(result)
    return result


def warn_unless_converged(result: Result) -> None:
    """Warn at the line that called the caller. Under a transform there is nothing to read."""
    if isinstance(status := result.status, Status) and status != Status.CONVERGED:
        warnings.warn(
            f"The fit has not converged ({status}). {result._status_message}", FitWarning, 3
        )
