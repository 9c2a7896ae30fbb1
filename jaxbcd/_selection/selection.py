"""`select`: choosing a structure, by the Bayesian information criterion or on validation data."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Literal

from jaxbcd._base.arrays import as_count
from jaxbcd._base.compiling import is_staged
from jaxbcd._fitting.fit import warn_unless_converged
from jaxbcd._fitting.noise import NoiseOrders
from jaxbcd._models.modal import Modal
from jaxbcd._models.order import Orders
from jaxbcd._models.physical import Physical
from jaxbcd._models.state_space import StateSpace
from jaxbcd._objective import InitialState, trend_terms
from jaxbcd._records.measurements import (
    Measured,
    are_responses,
    as_measurements,
    has_reference,
    with_auto_weight,
)
from jaxbcd._selection.channels import Channels, Delay
from jaxbcd._selection.explanations import Family
from jaxbcd._selection.ladder import climb, with_faults_named
from jaxbcd._selection.likelihood import Likelihood
from jaxbcd._selection.paths import choose_paths
from jaxbcd._selection.process import choose_for_one_output
from jaxbcd._selection.ranking import Selection
from jaxbcd._selection.scoring import Criterion
from jaxbcd._selection.search import Search
from jaxbcd._selection.sums_of_modes import sum_of_modes
from jaxbcd._solvers import Solver


class Interrupted(KeyboardInterrupt):
    """Ctrl-C in a search that had a model already. That is the best of `selection`."""

    def __init__(self, selection: Selection) -> None:
        super().__init__(f"The best model so far is this error's selection.best:\n{selection.best}")
        self.selection = selection


def select(
    data: Measured,
    candidates: Iterable[Orders | Modal] | Literal["auto", "modes"] | Modal | None = None,
    *,
    max_modes: int = 20,
    zeros: int | None = None,
    delay: Delay | list[Delay] | None = None,
    integrators: int | list[int] | None = None,
    validation: Measured | None = None,
    progress: bool | Callable[[str], None] | None = None,
    inputs: Iterable[int] | None = None,
    solver: Solver | None = None,
    offset: bool | None = None,
    initial_state: InitialState | None = None,
    drift: bool | None = None,
    robust: bool = False,
    noise: NoiseOrders = None,
    stable: bool = True,
    fixed: Mapping[str, Any] | None = None,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
) -> Selection:
    """Choose a structure, find the number of modes, or rank the given structures.

    Args:
        data: The record or records to fit.
        candidates: `"auto"` chooses as the command does. On time records it compares poles,
            zeros, integrators, delays, starts and a drift, and then modes; several outputs get
            shared modes if they ring, and else a model for each path. On a response, or with
            `stable=False`, it raises the order of one block on each input. `"modes"` or None counts
            the modes that stand out from the noise, and gives each input those that it drives.
            With several outputs, a noise model or a reference, those are shared, and a `Modal`
            gives the options for counting them. Or a list of structures, each as `fit` takes it.
        max_modes: The most modes on one input.
        zeros: The zeros of each mode, 0 or 1. With 2, each input also gets a direct term. By
            default it is chosen from the data, but is 1 if `candidates` is None. For `"auto"` on
            time records, no block has more.
        delay: Without a list of candidates: as in `Order`, or a list with one for each input. By
            default `"auto"` seeks one.
        integrators: Likewise, the poles at the origin. By default `"auto"` chooses them,
            unless `fixed` or `bounds` are given.
        validation: Rank by the fit to this data, whose initial state is estimated, not by BIC.
        progress: Show progress, by default only on a terminal; or a function to call with it.
        inputs: As for `fit`. Without a list of candidates, the columns that may get blocks.
        solver: As for `fit`, like `robust`, `noise` and `stable`.
        offset: As for `fit`, but True by default for `"auto"` on time records.
        initial_state: As for `fit`, like `drift`. By default `"auto"` chooses both on time records.
        fixed: As for `fit`, like `bounds`. Each name holds in every candidate that has it.

    Raises:
        KeyboardInterrupt: On Ctrl-C. Once there is a model, its `selection` has the best so far.
    """
    records = as_measurements(data)
    fresh = None if validation is None else as_measurements(validation)
    if is_staged(records, fresh):
        raise ValueError("select chooses a structure, so it runs outside jit, vmap and grad.")
    if fresh and (type(fresh[0]), fresh[0]._shape) != (type(records[0]), records[0]._shape):
        raise ValueError(
            "validation and data differ in their inputs, outputs or kind. Make them alike."
        )
    is_list = not isinstance(candidates, str | Modal | None)
    listed: list[Any] = list(candidates) if isinstance(candidates, Iterable) and is_list else []
    if any(isinstance(candidate, Physical | StateSpace) for candidate in [candidates, *listed]):
        raise ValueError("select ranks orders and modes. Fit each Physical, and compare their bic.")
    _check(candidates, zeros, is_list and bool(delay is not None or integrators))
    fixed = [fixed] if isinstance(fixed, str) else fixed  # type: ignore[assignment]
    most, inputs = as_count("max_modes", max_modes, 1), None if inputs is None else tuple(inputs)
    is_auto, spectral = not is_list and candidates == "auto", are_responses(records)
    if is_auto and spectral:
        data = records = with_auto_weight(records)
        fresh = fresh and with_auto_weight(fresh)
    given = {"delay": delay, "integrators": integrators, "state": initial_state, "drift": drift}
    seeks: Any = {name for name, value in given.items() if value is None}
    offset = is_auto and not spectral if offset is None else offset
    trend = trend_terms(offset, False if drift is None else drift)
    if initial_state is None:
        initial_state = "estimate" if is_auto and not spectral else "zero"
    shares = records[0]._shape[0] > 1 or any(isinstance(c, Modal) for c in [candidates, *listed])
    is_whitened = noise is not None or has_reference(records)
    is_plain = not (shares or is_whitened) and (is_list or (is_auto and not spectral))
    kind = Criterion if is_plain else Likelihood
    with _reporter(progress) as report:
        criterion = kind(records, fresh, trend, robust)
        search = Search(
            data, criterion, solver, initial_state, report, noise, stable, fixed, bounds
        )
        try:
            if is_list:
                # All are checked before the first is fitted.
                chosen = search.among([search.plan(orders, inputs) for orders in listed])
            else:
                columns = inputs or range(records[0]._shape[1])
                channels = Channels.of(columns, delay, 0 if integrators is None else integrators)
                zeros = 1 if zeros is None and candidates is None else zeros
                is_process = is_auto and not spectral and stable
                family = is_process and Family.of(search, channels, seeks=seeks, most_zeros=zeros)
                if family and shares and (paths := choose_paths(search, family)):
                    warn_unless_converged(paths.best)
                    return _as_chosen(paths)
                if shares or (is_whitened and not is_auto):
                    modal = candidates if isinstance(candidates, Modal) else channels.as_modal()
                    chosen = search.shared_modes(modal, most)
                elif family:
                    chosen = choose_for_one_output(search, family, most)
                elif is_auto:
                    chosen = climb(search, channels, most, seeks)
                else:
                    chosen = sum_of_modes(search, channels, most, zeros)
        except KeyboardInterrupt:
            if not search.attempts:
                raise
            raise Interrupted(search.selection(search.best_so_far())) from None
    selection = search.selection(with_faults_named(search, chosen, most) if spectral else chosen)
    warn_unless_converged(selection.best)
    is_least = is_list and all(chosen.unknowns <= other.unknowns for other in search.attempts)
    return selection if is_least else _as_chosen(selection)


def _as_chosen(selection: Selection) -> Selection:
    """Simpler structures were fitted and lost, so no notice may call a term of this one spare."""
    best = selection.best
    return replace(selection, best=best._as_chosen()) if best.converged else selection


def _check(candidates: Any, zeros: Any, has_idle_options: bool) -> None:
    if isinstance(candidates, str) and candidates not in ("auto", "modes"):
        raise ValueError(f'candidates is {candidates!r}. Pass "auto", "modes" or a list of orders.')
    if zeros not in (None, 0, 1, 2):
        raise ValueError(f"zeros is {zeros!r}. A mode has 0 or 1, or 2 to add a direct term.")
    if has_idle_options:
        raise ValueError(
            "delay and integrators go with a search. Give each candidate its own Order."
        )


@contextmanager
def _reporter(progress: bool | Callable[[str], None] | None) -> Iterator[Callable[[str], None]]:
    if callable(progress):
        yield progress
        return
    # Imported here, because it would slow the command.
    from tqdm.auto import tqdm

    hidden = None if progress is None else not progress
    with tqdm(bar_format="[{elapsed}] {desc}", disable=hidden, leave=False) as bar:
        yield lambda text: bar.set_description_str(text.strip())
