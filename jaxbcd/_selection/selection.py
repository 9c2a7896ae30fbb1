"""`select`: choosing a structure, by the Bayesian information criterion or on validation data."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal

from jaxbcd._base.arrays import as_count
from jaxbcd._base.compiling import is_staged
from jaxbcd._fitting.fit import warn_unless_converged
from jaxbcd._models.order import Orders
from jaxbcd._objective import InitialState, trend_terms
from jaxbcd._records.data import Data, as_records
from jaxbcd._selection.channels import Channels, Delay
from jaxbcd._selection.ranking import Selection
from jaxbcd._selection.scoring import Criterion
from jaxbcd._selection.search import Search
from jaxbcd._solvers import Solver


class Interrupted(KeyboardInterrupt):
    """Ctrl-C in a search that had a model already. That is the best of `selection`."""

    def __init__(self, selection: Selection) -> None:
        super().__init__(f"The best model so far is this error's selection.best:\n{selection.best}")
        self.selection = selection


def select(
    data: Data | Sequence[Data],
    candidates: Iterable[Orders] | Literal["auto", "modes"] | None = None,
    *,
    max_modes: int = 20,
    zeros: int | None = None,
    delay: Delay | list[Delay] | None = None,
    integrators: int | list[int] = 0,
    validation: Data | Sequence[Data] | None = None,
    progress: bool | Callable[[str], None] | None = None,
    inputs: Iterable[int] | None = None,
    solver: Solver | None = None,
    offset: bool | None = None,
    initial_state: InitialState | None = None,
    drift: bool = False,
    robust: bool = False,
) -> Selection:
    """Choose a structure, find the number of modes, or rank the given structures.

    Args:
        data: The record or records to fit.
        candidates: `"auto"` chooses as the command does: two poles and a delay on each input if
            that will do, or else modes, less the terms that the data do not miss. `"modes"` or
            None adds modes one at a time, on whichever input gains most, until three in a row do
            not help. Or a list of structures, each as `fit` takes orders.
        max_modes: The most modes on one input.
        zeros: The zeros of each mode, 0 or 1. With 2, each input also gets a direct term. By
            default it is chosen from the data, but is 1 if `candidates` is None.
        delay: Without a list of candidates: as in `Order`, or a list with one for each input. By
            default `"auto"` seeks one of up to a fifth of the record.
        integrators: Likewise, the poles at the origin.
        validation: Rank by the fit to this data, whose initial state is estimated, not by BIC.
        progress: Show progress, by default only on a terminal; or a function to call with it.
        inputs: As for `fit`. Without a list of candidates, the columns that may get blocks.
        solver: As for `fit`, like `drift` and `robust`.
        offset: As for `fit`, but True by default for `"auto"`.
        initial_state: As for `fit`, but `"estimate"` by default for `"auto"`.

    Raises:
        KeyboardInterrupt: On Ctrl-C. Once there is a model, its `selection` has the best so far.
    """
    records = as_records(data)
    fresh = None if validation is None else as_records(validation)
    if is_staged(records, fresh):
        raise ValueError("select chooses a structure, so it runs outside jit, vmap and grad.")
    if fresh and fresh[0].u.shape[1] != records[0].u.shape[1]:
        raise ValueError("validation and data differ in their inputs. Give both the same columns.")
    way = "list" if not isinstance(candidates, str | None) else candidates or "modes"
    _check(candidates, zeros, bool(way == "list" and (delay is not None or integrators)))
    most, inputs = as_count("max_modes", max_modes, 1), None if inputs is None else tuple(inputs)
    trend = trend_terms(way == "auto" if offset is None else offset, drift)
    criterion = Criterion(records, fresh, trend, robust)
    if initial_state is None:
        initial_state = "estimate" if way == "auto" else "zero"
    with _reporter(progress) as report:
        search = Search(data, criterion, solver, initial_state, report)
        try:
            if candidates is not None and way == "list":
                # All are checked before the first is fitted.
                chosen = search.among([search.plan(orders, inputs) for orders in candidates])
            else:
                channels = Channels.of(inputs or range(records[0].u.shape[1]), delay, integrators)
                zeros = 1 if zeros is None and candidates is None else zeros
                if way == "auto":
                    chosen = search.automatic(channels, most, zeros, finds_delay=delay is None)
                else:
                    chosen = search.modes(channels, most, zeros)
        except KeyboardInterrupt:
            if not search.attempts:
                raise
            raise Interrupted(search.selection(search.best_so_far())) from None
    selection = search.selection(chosen)
    warn_unless_converged(selection.best)
    return selection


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
