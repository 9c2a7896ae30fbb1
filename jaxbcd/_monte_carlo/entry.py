"""`monte_carlo`: checks its arguments, makes the runs and gathers them."""

import os
from collections.abc import Iterable, Sequence
from contextlib import closing
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from jaxbcd._base.arrays import as_count, float_type, is_traced
from jaxbcd._filters import Hold
from jaxbcd._fitting.planning import plan_fit
from jaxbcd._models.model import Model, TransferFunction, as_model
from jaxbcd._models.order import Orders
from jaxbcd._monte_carlo.batch import Outcome
from jaxbcd._monte_carlo.bound import least_std
from jaxbcd._monte_carlo.checkpoint import Checkpoint
from jaxbcd._monte_carlo.design import (
    Design,
    as_input_sources,
    as_key,
    as_sizes,
    as_source,
    check_sources,
)
from jaxbcd._monte_carlo.identity import describe, require_agreement
from jaxbcd._monte_carlo.ledger import Ledger
from jaxbcd._monte_carlo.matching import matched_places, pair
from jaxbcd._monte_carlo.scheduling import as_mesh, finished_batches, own_share
from jaxbcd._monte_carlo.study import Study
from jaxbcd._objective import InitialState
from jaxbcd._objective.constraints import Bounds, Fixed
from jaxbcd._records.data import Data
from jaxbcd._records.timing import as_period
from jaxbcd._results.status import Status
from jaxbcd._solvers import Solver
from jaxbcd.signals._source import Source, as_level
from jaxbcd.theory._inputs import UNIT_WHITE


def monte_carlo(
    key: PRNGKeyArray,
    system: Model | TransferFunction,
    start: Model | TransferFunction | Orders,
    *,
    runs: int,
    samples: int | Sequence[int],
    dt: float,
    noise_std: float,
    solver: Solver | None = None,
    u: Any = UNIT_WHITE,
    noise: Source = UNIT_WHITE,
    hold: Hold = "zoh",
    inputs: Iterable[int] | None = None,
    offset: bool = False,
    initial_state: InitialState = "zero",
    drift: bool = False,
    robust: bool = False,
    fixed: Fixed | None = None,
    bounds: Bounds | None = None,
    standard_errors: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
) -> Study:
    """Simulate `system` from rest under fresh inputs and noise, and fit each record.

    The signals of a run depend only on the key, its number of samples and its index. The work
    is spread over all cores, local devices and hosts of `jax.distributed`. `solver`, `inputs`,
    `offset`, `initial_state`, `drift`, `robust`, `fixed` and `bounds` are those of `fit`.

    Args:
        key: A JAX random key.
        system: The true system.
        start: The model that each fit starts from, or orders.
        runs: The number of runs at each size.
        samples: The length of a record, or a list of lengths.
        dt: The sampling period.
        noise_std: The factor on `noise`.
        u: A source, drawn independently for each input; a list with a source for each input; or
            an array, whose first samples are the input of every run.
        noise: The source of the noise on the output.
        hold: The input between samples, as in `Data`, for both simulation and fit.
        standard_errors: False saves the time that `std` takes, and leaves it NaN.
        checkpoint: A folder that keeps finished runs, from which the same call resumes.
        progress: Whether to show a bar. By default, only on a terminal.
        batch_size: The runs in one call to the devices. By default, what suits their memory.
        devices: The local devices to use. By default, all.

    Raises:
        ValueError: If the arguments make no study, or the checkpoint is of another.
    """
    if is_traced(key, system, start, dt, noise_std, u):
        raise ValueError("monte_carlo cannot run under jit, vmap or grad. Use jax.vmap over fit.")
    truth, sizes, period = as_model(system), as_sizes(samples), float(as_period(dt))
    if truth.blocks[0].den.ndim != 1:
        raise ValueError("system is a batch of models. Make a study of each.")
    if any(np.any(np.roots(np.asarray(block.den, float)).real > 0) for block in truth.blocks):
        raise ValueError("system is unstable, and only stable models are fitted. Check its poles.")
    runs, mesh = as_count("runs", runs, 1), as_mesh(devices)
    batch_size = None if batch_size is None else as_count("batch_size", batch_size, 1)
    width = max(truth._width, start._width if isinstance(start, Model) else 1)
    sources = as_input_sources(u, width, sizes, hold)
    shortest = np.zeros((min(sizes), len(sources)), float_type(truth.blocks[0].den))
    record = Data(shortest, shortest[:, 0], period, hold=hold)
    plan, task = plan_fit(
        record,
        start,
        inputs=inputs,
        solver=solver,
        offset=offset,
        initial_state=initial_state,
        drift=drift,
        robust=robust,
        fixed=fixed,
        bounds=bounds,
    )
    design = Design(
        key=as_key(key),
        system=truth,
        plan=plan,
        task=task,
        sizes=sizes,
        dt=period,
        noise_std=as_level("noise_std", noise_std),
        inputs=sources,
        noise=as_source("noise", noise),
        hold=hold,
        standard_errors=bool(standard_errors),
    )
    check_sources((*design.inputs, design.noise), sizes, period)
    outcome = _make_runs(design, mesh, runs, batch_size, checkpoint, progress)
    study = _as_study(design, mesh, outcome)
    return study if np.ndim(samples) else study[0]


def _make_runs(
    design: Design,
    mesh: Mesh,
    runs: int,
    batch_size: int | None,
    folder: str | os.PathLike[str] | None,
    progress: bool | None,
) -> Outcome:
    # Imported here, because it would slow every import of the package.
    from tqdm.auto import tqdm

    ledger = Ledger(len(design.sizes), runs, len(design.free), design.dtype)
    if jax.process_count() > 1:
        require_agreement({**describe(design), "runs": runs})
    checkpoint = None if folder is None else Checkpoint(folder, describe(design))
    for entry in checkpoint.entries() if checkpoint else ():
        ledger.add(entry)
    ledger.exchange()
    share = own_share(ledger.pending)
    done = int(np.sum(~ledger.pending)) // jax.process_count()
    hidden = True if jax.process_index() else None if progress is None else not progress
    bar = tqdm(total=done + sum(map(len, share)), initial=done, unit="run", disable=hidden)
    try:
        with bar, closing(finished_batches(design, mesh, share, batch_size)) as batches:
            for entry in batches:
                ledger.add(entry)
                if checkpoint:
                    checkpoint.add(entry)
                bar.update(len(entry.run))
    finally:
        if checkpoint:
            checkpoint.flush()
    ledger.exchange()
    return ledger.outcome


def _as_study(design: Design, mesh: Mesh, outcome: Outcome) -> Study:
    pairing = pair(design.system, design.task.start, design.free)
    params, std, cost, status, iterations = map(np.asarray, outcome)
    places = np.stack([matched_places(pairing, of_size) for of_size in params])
    unknown = np.full(params.shape[-1], np.nan)
    out_of_steps = status == Status.MAX_ITERATIONS
    # Where most runs end so, the solver was cut short on purpose. Elsewhere they are failures.
    truncated = out_of_steps.mean(axis=1, keepdims=True) > 0.5
    return Study(
        samples=np.array(design.sizes),
        param_names=pairing.model.param_names,
        truth=unknown if pairing.truth is None else np.asarray(pairing.truth.params),
        params=np.take_along_axis(params, places, -1),
        std=np.take_along_axis(std, places, -1),
        cost=cost,
        status=status,
        iterations=iterations,
        included=(status == Status.CONVERGED) | (out_of_steps & truncated),
        cramer_rao=least_std(design, mesh, pairing.truth, design.free[pairing.places]),
    )
