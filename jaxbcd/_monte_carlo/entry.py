"""`monte_carlo`: checks its arguments, makes the runs and gathers them."""

import os
from collections.abc import Iterable, Sequence
from contextlib import closing
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from jaxbcd._base.arrays import as_count, is_traced
from jaxbcd._filters import Hold
from jaxbcd._fitting.noise import NoiseOrders
from jaxbcd._fitting.planning import Start, plan_fit
from jaxbcd._models.any_model import LinearModel, as_any_model
from jaxbcd._models.modal import Modal
from jaxbcd._models.model import TransferFunction
from jaxbcd._models.physical import Physical
from jaxbcd._models.realisation import as_blocks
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
from jaxbcd._monte_carlo.loop import closed_loop
from jaxbcd._monte_carlo.matching import matched_places, pair
from jaxbcd._monte_carlo.scheduling import as_mesh, finished_batches, own_share
from jaxbcd._monte_carlo.study import Study
from jaxbcd._objective import InitialState, is_separable
from jaxbcd._objective.constraints import Bounds, Fixed
from jaxbcd._records.data import Data
from jaxbcd._records.timing import as_period
from jaxbcd._results.status import Status
from jaxbcd._solvers import Solver
from jaxbcd.signals._source import Source, as_level
from jaxbcd.theory._inputs import UNIT_WHITE


def monte_carlo(
    key: PRNGKeyArray,
    system: LinearModel | TransferFunction,
    start: Start,
    *,
    runs: int,
    samples: int | Sequence[int],
    dt: float,
    noise_std: float | Sequence[float],
    solver: Solver | None = None,
    u: Any = UNIT_WHITE,
    noise: Source = UNIT_WHITE,
    hold: Hold = "zoh",
    inputs: Iterable[int] | None = None,
    outputs: Iterable[int] | None = None,
    offset: bool = False,
    initial_state: InitialState = "zero",
    drift: bool = False,
    robust: bool = False,
    stable: bool = True,
    noise_model: NoiseOrders = None,
    controller: tuple[Any, Any] | None = None,
    use_reference: bool = True,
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
    `outputs`, `offset`, `initial_state`, `drift`, `robust`, `stable`, `fixed` and `bounds` are
    those of `fit`.

    Args:
        key: A JAX random key.
        system: The true system. With several outputs or modes, the study's parameters are the
            frequency and the damping of each mode. A `Physical` gives the true values by name.
        start: The model that each fit starts from, or orders, a `Modal` or a `Physical`.
        runs: The number of runs at each size.
        samples: The length of a record, or a list of lengths.
        dt: The sampling period.
        noise_std: The factor on `noise`, or one for each output.
        u: A source, drawn independently for each input; a list with a source for each input; or
            an array, whose first samples are the input of every run.
        noise: The source of the noise on the output.
        hold: The input between samples, as in `Data`, for both simulation and fit.
        noise_model: The `noise` of `fit`.
        controller: `(num, den)` in z, highest power first, closes the loop u = C (r − y). The
            argument `u` then gives the reference r.
        use_reference: Whether fits under a controller are given r.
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
    truth, sizes, period = as_any_model(system), as_sizes(samples), float(as_period(dt))
    if truth._is_batch:
        raise ValueError("system is a batch of models. Make a study of each.")
    if isinstance(start, Modal) and start.modes is None:
        raise ValueError("A study needs the number of modes. Pass it, as in Modal(4).")
    blocks = as_blocks(truth)
    loop = None if controller is None else closed_loop(blocks, controller, period, hold)
    if not loop and any(np.any(np.roots(np.asarray(b.den, float)).real > 0) for b in blocks.blocks):
        raise ValueError("system is unstable, so its output would overflow. Pass a controller.")
    runs, mesh = as_count("runs", runs, 1), as_mesh(devices)
    batch_size = None if batch_size is None else as_count("batch_size", batch_size, 1)
    width = max(truth._width, start._width if isinstance(start, LinearModel) else 1)
    sources = as_input_sources(u, width, sizes, hold)
    if loop and len(sources) > 1:
        raise ValueError("Under a controller there is one input, and u gives its one reference.")
    u, y = (np.zeros((min(sizes), n), truth.params.dtype) for n in (len(sources), truth._shape[0]))
    record = Data(u, y, period, hold=hold, reference=u if loop and use_reference else None)
    plan, task = plan_fit(
        record,
        start,
        inputs=inputs,
        outputs=outputs,
        solver=solver,
        offset=offset,
        initial_state=initial_state,
        drift=drift,
        robust=robust,
        stable=stable,
        noise=noise_model,
        fixed=fixed,
        bounds=bounds,
    )
    design = Design(
        key=as_key(key),
        system=truth
        if is_separable(task.start, task.records) or isinstance(start, Physical)
        else blocks,
        plan=plan,
        task=task,
        sizes=sizes,
        dt=period,
        noise_std=_as_levels(noise_std, truth._shape[0]),
        inputs=sources,
        noise=as_source("noise", noise),
        hold=hold,
        standard_errors=bool(standard_errors),
        loop=loop,
    )
    check_sources((*design.inputs, design.noise), sizes, period)
    outcome = _make_runs(design, mesh, runs, batch_size, checkpoint, progress)
    study = _as_study(design, mesh, outcome)
    return study if np.ndim(samples) else study[0]


def _as_levels(noise_std: Any, outputs: int) -> float | tuple[float, ...]:
    if not np.ndim(noise_std):
        return as_level("noise_std", noise_std)
    if np.shape(noise_std) != (outputs,):
        raise ValueError(f"noise_std is {noise_std!r}. Pass one number, or one for each output.")
    return tuple(as_level("An entry of noise_std", level) for level in noise_std)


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
    params, std, cost, status, iterations = map(np.asarray, outcome)
    truth, bound = np.full(params.shape[-1], np.nan), np.full(params.shape[::2], np.nan)
    if design.reports_modes:
        count, modes = len(truth) // 2, design.system.modes()
        names = tuple(f"{kind}[{i}]" for kind in ("frequency", "damping") for i in range(count))
        if len(modes) == count:
            truth = np.array([modes.frequency, modes.damping])[
                :, np.argsort(modes.frequency)
            ].ravel()
    elif design.is_physical:
        names = design.task.start.param_names
        known = design.system.values if isinstance(design.system, Physical) else {}
        truth = np.array([known.get(name, np.nan) for name in names])
    else:
        pairing = pair(design.system, design.task.start, design.free)
        places = np.stack([matched_places(pairing, of_size) for of_size in params])
        params, std = (np.take_along_axis(values, places, -1) for values in (params, std))
        names = pairing.model.param_names
        truth = truth if pairing.truth is None else np.asarray(pairing.truth.params)
        bound = least_std(design, mesh, pairing.truth, design.free[pairing.places])
    out_of_steps = status == Status.MAX_ITERATIONS
    # Where most runs end so, the solver was cut short on purpose. Elsewhere they are failures.
    truncated = out_of_steps.mean(axis=1, keepdims=True) > 0.5
    included = (status == Status.CONVERGED) | (out_of_steps & truncated)
    sizes = np.array(design.sizes)
    return Study(sizes, names, truth, params, std, cost, status, iterations, included, bound)
