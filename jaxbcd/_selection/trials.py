"""Quick fits of explanations, with no standard errors and no status, all by one program."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxbcd._assessment import is_adequate
from jaxbcd._assessment.confounding import input_periods
from jaxbcd._base.arrays import on_host
from jaxbcd._fitting.outliers import find_outliers
from jaxbcd._fitting.task import Posed, posed
from jaxbcd._models.model import Model
from jaxbcd._models.order import Order
from jaxbcd._models.transfer_function import TransferFunction
from jaxbcd._objective import LONGEST_WARM_UP, Limits, Problem, prediction, prepared
from jaxbcd._records.measurements import Records
from jaxbcd._selection.explanations import Explanation, Family
from jaxbcd._selection.scoring import Attempt
from jaxbcd._selection.search import Search
from jaxbcd._selection.widening import JointWithin, Widened
from jaxbcd._solvers import Stopping, minimise
from jaxbcd._solvers.unknown_past import after_warm_up
from jaxbcd._start import Minima, find_minima
from jaxbcd._start.coloured import prefiltered
from jaxbcd._start.restarts import with_minimum

# As in the restarts of a search. A fit that needs more steps has poles to spare.
_STEPS, _TOL = 30, 1e-7
# A new pole starts this many times faster than the others, or slower: one step's reach.
_APART = 4.0
# In samples. A hold hides lags and delays that are much shorter.
_BRIEFEST = 0.5
# Fewer periods than this cannot be told from a bend in a trend.
_FEWEST_PERIODS = 3


class _Block(NamedTuple):
    """In samples. The `lags` are −1 over the poles, from the fastest; `lead` is b_1 over b_0."""

    lags: Any
    lead: float
    delay: float


class Trial(NamedTuple):
    """An explanation, as it was fitted. It `is_searched` if it had more than nearby starts."""

    explanation: Explanation
    attempt: Attempt
    blocks: tuple[_Block, ...]
    minima: Minima
    residuals: list[Float[np.ndarray, " samples"]]
    duration: float
    is_searched: bool

    @property
    def damping(self) -> float:
        """The least of any pair of poles that the record is long enough to show ringing."""
        lags = np.concatenate([block.lags for block in self.blocks])
        shown = lags[2 * np.pi * _FEWEST_PERIODS * abs(lags) < self.duration]
        return float(np.min(np.cos(np.angle(shown)), initial=1))

    @property
    def outlasting_lags(self) -> int:
        """How many are longer than the record, and so integrators in all but name."""
        return sum(int(np.sum(abs(block.lags) > self.duration)) for block in self.blocks)

    @property
    def features(self) -> int:
        """How many it has beyond lags and delays that start from a settled state."""
        orders, (state, trend), warms_up = self.explanation
        of_poles = self.outlasting_lags + sum(np.sum(block.lags.imag > 0) for block in self.blocks)
        of_record = (state == "estimate") + warms_up + (trend > 1)
        return int(of_poles + sum(o.zeros + o.integrators for o in orders) + of_record)


class _Posed(NamedTuple):
    """A fit, and the plain problem that stands for it, with a start and limits in that."""

    start: Model
    whole: Posed
    wide: Widened
    x: Float[Array, " wide"]
    limits: Limits


@dataclass
class Trials:
    """Under feedback or a noise model, they are fits to the prefiltered records."""

    search: Search
    family: Family
    _kept: Any = field(default=None, init=False)

    @np.errstate(all="ignore")
    def searched(self, explanation: Explanation, earlier: Trial | None = None) -> Trial:
        """From no start, as `fit` does. It is no worse than an `earlier` trial of the same."""
        setting = self._posed(explanation)
        problem, orders = setting.wide.problem, explanation.orders
        longest = problem.layout.split(setting.limits.upper).delay.max(initial=0)
        delay = max(block.delay for block in earlier.blocks) if earlier else longest
        rest = _after_delay(problem, explanation, delay)
        found = find_minima(rest, setting.x, setting.limits, orders, orders, is_adequate, True)
        if earlier:
            known = setting.wide.vector(earlier.minima.x[0])
            found = _refined(rest, setting.limits, [known], found)
        elif explanation.warms_up:
            delay = problem.layout.split(found.x[0]).delay.max()
            rest = _after_delay(problem, explanation, delay)
            found = _refined(rest, setting.limits, list(found.x[np.isfinite(found.error)]))
        return self._trial(
            explanation, setting, *_earliest(explanation, setting, rest, found), True
        )

    @np.errstate(all="ignore")
    def near(self, explanation: Explanation, origin: Trial) -> Trial:
        """From a few starts that have about the response of `origin`."""
        setting = self._posed(explanation)
        problem, layout = setting.wide.problem, setting.wide.problem.layout
        pairs = zip(origin.blocks, origin.explanation.orders, explanation.orders, strict=True)
        choices = [list(_reshaped(*pair, float(problem.duration))) for pair in pairs]

        def start(blocks: tuple[_Block, ...]) -> Array:
            a = np.zeros((layout.blocks, layout.poles))
            for row, block in zip(a, blocks, strict=True):
                row[: len(block.lags)] = np.atleast_1d(np.poly(-block.lags)).real[1:]
            delay = np.array([[block.delay] * layout.delayed for block in blocks])
            # Any numerator but zero gives slopes in the poles at the first evaluation.
            b = 1e-3 * (np.arange(layout.terms) == 0)
            return layout.join(a, b, delay, 0, 0).astype(setting.x.dtype)

        rest = _after_delay(problem, explanation, max(block.delay for block in origin.blocks))
        found = _refined(rest, setting.limits, list(map(start, product(*choices))))
        return self._trial(
            explanation, setting, *_earliest(explanation, setting, rest, found), False
        )

    def finished(self, trial: Trial) -> Attempt:
        """The whole fit, with its result."""
        search = self.search.under(trial.explanation.conditions)
        records, columns = search.criterion.records, tuple(self.family.known.known)
        orders = [_as_determined(block, records) for block in trial.attempt.model.blocks]
        plan, task = search.plan(orders, columns)
        solver = search.solver or JointWithin(capacity=self.family.capacity)
        plan, task = replace(plan, solver=solver, guesses=True), task._replace(found=trial.minima)
        return search.completed(trial.attempt, plan, task)

    def _posed(self, explanation: Explanation) -> _Posed:
        search = self.search.under(explanation.conditions)
        plan, task = search.plan(*self.family.structure(explanation))
        whole = posed(plan, task := on_host(task))
        if plan.robust and self._kept is None:
            # Those of the first explanation serve for all.
            self._kept = find_outliers(plan, task, whole)[1].kept
        problem = whole.problem.weighted(self._kept)
        plain = prefiltered(problem) if search.is_whitened else problem
        wide = Widened.of(plain, self.family.capacity)
        x, *limits = map(problem.without_noise, (whole.x, *whole.limits))
        return _Posed(task.start, whole, wide, wide.vector(x), wide.limits(Limits(*limits)))

    def _trial(
        self,
        explanation: Explanation,
        setting: _Posed,
        fitted: Problem,
        found: Minima,
        is_searched: bool,
    ) -> Trial:
        search, units = self.search.under(explanation.conditions), setting.whole.units
        problem, x, places = setting.wide.problem, found.x[0], setting.wide.places
        own = setting.whole.x.copy()
        own[setting.whole.problem.without_noise(np.arange(len(own)))] = x[places]
        model = setting.start._with_params(units.params(own))
        # Outliers are scored like the rest, up to a cap. A warm-up is not, and has its price.
        scored = problem if search.is_whitened else setting.whole.problem
        errors = tuple(
            units.output * (every.y - outputs) * every.seen * (used.seen | ~kept.seen)
            for every, kept, used, outputs in zip(
                scored.groups,
                problem.groups,
                fitted.groups,
                fitted.each(partial(prediction, fitted, x)),
                strict=True,
            )
        )
        rows = zip(problem.in_order(errors), search.criterion.records, strict=True)
        residuals = [np.asarray(error)[-len(data) :] for error, data in rows]
        cost = float(found.error[0] * units.cost(problem))
        unknowns = float(setting.limits.free.sum() + problem.count - fitted.count)
        # A step from zero at the very first sample is a guess, and so is the end of a warm-up.
        unknowns += (explanation.conditions.initial_state == "zero") + explanation.warms_up
        attempt = search.criterion.of_trial(model, self.family.largest, cost, unknowns, residuals)
        parts = problem.layout.split(x)
        blocks = tuple(map(_as_block, explanation.orders, parts.a, parts.b, parts.delay))
        minima = Minima(found.x[:, places], found.error)
        attempt = attempt._replace(conditions=explanation.conditions)
        duration = float(problem.duration)
        return Trial(explanation, attempt, blocks, minima, residuals, duration, is_searched)


def _as_determined(block: TransferFunction, records: Records) -> Order:
    """Its order; but behind a hold, the delay of a pure gain shows only in whole samples."""
    order, period = block.order, float(records[0].dt)
    is_even = all(d.t is None and d.hold == "zoh" and float(d.dt) == period for d in records)
    if order._degree or not block.delay_range or not is_even:
        return order
    whole = np.ceil(float(block.delay) / period) * period
    return replace(order, delay=float(np.clip(whole, *block.delay_range)))


def _after_delay(problem: Problem, explanation: Explanation, delay: Any) -> Problem:
    if not explanation.warms_up:
        return problem
    return after_warm_up(problem, np.minimum(delay + 1, LONGEST_WARM_UP * problem.duration))


def _earliest(
    explanation: Explanation, setting: _Posed, fitted: Problem, found: Minima
) -> tuple[Problem, Minima]:
    """Under a periodic input, delays a period apart fit alike. The shortest is the likeliest."""
    problem, layout, x = setting.wide.problem, fitted.layout, found.x[0]
    is_mid_run = explanation.conditions.initial_state == "estimate"
    if not (layout.delayed and (is_mid_run or problem.groups[0].clock.hold == "periodic")):
        return fitted, found
    periods = np.concatenate(problem.each(input_periods)).min(axis=0)[:, None]
    parts, least = layout.split(x), layout.split(setting.limits.lower).delay
    shifts = periods * ((parts.delay - least) // np.where(periods > 0, periods, np.inf))
    if not shifts.any():
        return fitted, found
    start = layout.join(parts.a, parts.b, parts.delay - shifts, 0, 0).astype(x.dtype)
    earlier = _refined(fitted, setting.limits, [start])
    # By BIC's price of one unknown.
    if not earlier.error[0] < found.error[0] * fitted.count ** (1 / fitted.count):
        return fitted, found
    fitted = _after_delay(problem, explanation, layout.split(earlier.x[0]).delay.max())
    return fitted, _refined(fitted, setting.limits, [earlier.x[0]])


def _refined(
    problem: Problem, limits: Limits, starts: list[Array], found: Minima | None = None
) -> Minima:
    problem = prepared(problem)
    for start in starts:
        to_beat = np.inf if found is None else found.error[0]
        stopping = Stopping(_STEPS, _TOL, 0.1 / problem.count, to_beat)
        run, error, _, _ = minimise(problem, start, limits, stopping)
        found = with_minimum(problem, found, run.x, error) if found else Minima.only(run.x, error)
    assert found is not None
    return found


def _as_block(order: Order, a: Array, b: Array, delay: Array) -> _Block:
    lags = -np.roots(np.r_[1, np.nan_to_num(a[: order.poles])])
    lead = np.nan_to_num(b[1] / b[0]) if order.zeros else 0.0
    return _Block(lags[np.argsort(abs(lags))], float(lead), float(np.nan_to_num(delay.sum())))


def _reshaped(block: _Block, old: Order, new: Order, duration: float) -> Iterator[_Block]:
    """Denominators and delays of the `new` order. The solver finds the numerator for each."""
    if new == old:
        yield block
        return
    for lags, gives_to_delay in _other_lags(block, old, new, duration):
        # To first order, a lag is a delay and a zero is an advance.
        freed = (block.lags.sum() - lags.sum()).real * gives_to_delay
        freed -= block.lead * (new.zeros < old.zeros and new.poles == old.poles)
        delays = {max(block.delay + freed, _BRIEFEST)}
        if new.zeros > old.zeros:
            # An inverse response passes for a delay several times as long as the true one.
            delays.add(max(block.delay / _APART, _BRIEFEST))
        for delay in sorted(delays) if new._delay_range else [block.delay]:
            yield _Block(lags, 0.0, delay)


def _other_lags(
    block: _Block, old: Order, new: Order, duration: float
) -> Iterator[tuple[Any, bool]]:
    """Each with whether the lag that came or went is so fast that it trades against the delay."""
    lags, sizes = block.lags, abs(block.lags)
    if new.poles == old.poles:
        yield lags, False
    elif new.poles > old.poles:
        if new.integrators == old.integrators:
            fast = min(block.delay / 2 or np.inf, sizes.min(initial=duration) / _APART)
            yield np.r_[lags, max(fast if new.delay else block.delay or fast, _BRIEFEST)], True
        if new.integrators < old.integrators or new.zeros > old.zeros:
            yield np.r_[lags, min(_APART * sizes.max(initial=0) or duration, duration)], False
    else:
        for place in sorted({0, len(lags) - 1}):
            rest = np.delete(lags, place)
            is_alone = ~np.isin(rest.conj(), rest)
            trades = place == 0 and (new.integrators, new.zeros) == (old.integrators, old.zeros)
            yield np.where(is_alone, abs(rest), rest), trades
