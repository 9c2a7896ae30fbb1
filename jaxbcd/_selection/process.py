"""The automatic choice for one output in time: from a lag and a delay, step by step to the best."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from jaxbcd._selection.channels import Channels
from jaxbcd._selection.colour import is_white
from jaxbcd._selection.explanations import Explanation, Family
from jaxbcd._selection.pruning import CLOSE_FIT_PERCENT, RESONANT_DAMPING, SHARP_DAMPING
from jaxbcd._selection.ranking import Fitting
from jaxbcd._selection.scoring import Attempt, Conditions
from jaxbcd._selection.search import Search
from jaxbcd._selection.sums_of_modes import sum_of_modes
from jaxbcd._selection.trials import Trial, Trials
from jaxbcd._validation import validate

# A block of more poles than this is better written as a sum of modes.
_MOST_POLES = 4
# A step picks the best of about ten, so chance gains more than BIC allows for. The extended BIC
# charges twice the logarithm of that number. A spare term then wins in about one step of a hundred.
_SURCHARGE = 2 * np.log(10)
# A white residual is a sign that a few features are real, such as an integrator with a zero. Many
# can make any short residual white.
_EXCUSED_IF_WHITE = 2
# A fit below this explains less than half of the variance.
_POOR_FIT_PERCENT = 29.0
# A delay beyond this share of its range may be held back by it.
_AT_BOUND = 0.95
# A fit that passed its own test is searched beyond, which takes several times as long, only on
# evidence that chance gives once in 1,000. The verdict still reports anything weaker.
_SECOND_LOOK = 1e-3
# So many explanations are fitted to the end, at most, to find one that converges.
_MOST_FINISHED = 4


@dataclass
class Stepwise:
    """Moves to the best explanation that differs in one term, for as long as the score falls."""

    search: Search
    family: Family
    tried: dict[Explanation, Trial] = field(default_factory=dict)
    has_tried_general: bool = False

    def __post_init__(self) -> None:
        self._trials = Trials(self.search, self.family)
        self.criterion = replace(self.search.criterion, surcharge=_SURCHARGE)

    def settle(self) -> Attempt:
        """The fit of the best explanation that converges, once they are explored."""
        chosen = self.finish()
        if not (chosen.is_adequate or self.has_tried_general):
            self._from_general()
            chosen = self.finish()
        return chosen

    def explore(self) -> Trial:
        """From a lag; and unless that ends with nothing but white noise, from two poles too."""
        if self.criterion.robust:
            # What a lag cannot follow must not be taken for outliers.
            self._from_general()
        anchors = [self.family.lag()]
        if self.family.under_feedback and self.family.seeks_integrators:
            anchors.append(self.family.lag(integrators=1))
        self.descend(self._best_of(map(self.searched, anchors)))
        if not (self.has_tried_general or is_white(self.best.residuals)):
            self._from_general()
        self._from_steady_start()
        if self.family.sought_delay and self._may_need_longer_delay():
            self._from_longer_delay()
        while not self.best.is_searched:
            before = self.best
            after = self.searched(before.explanation, before)
            if after.attempt.cost < before.attempt.cost * (1 - 1 / len(after.attempt.residual)):
                self.descend(after)
        return self.best

    def finish(self) -> Attempt:
        """In the order of their scores. A simpler one may converge where a larger one does not."""
        chosen, count = None, 0
        for trial in self._ranked(self.tried.values()):
            if chosen and not self._may_stand_in(trial.attempt, chosen):
                continue
            if not trial.attempt.result:
                trial = trial._replace(attempt=self._trials.finished(trial))
                self.tried[trial.explanation] = trial
            attempt, count = trial.attempt, count + 1
            if chosen is None or attempt.converged:
                chosen = attempt
            if attempt.converged or count == _MOST_FINISHED:
                break
        assert chosen is not None
        return chosen

    def searched(self, explanation: Explanation, earlier: Trial | None = None) -> Trial:
        self.search.progress(Fitting.of(self.family.structure(explanation)))
        trial = self._trials.searched(explanation, earlier or self.tried.get(explanation))
        return self._noted(trial)

    def descend(self, trial: Trial) -> Trial:
        """The conditions and each block take turns, until none of them has a better step."""
        turns, idle, turn = 1 + len(trial.explanation.orders), 0, 0
        visited = {trial.explanation}
        while idle < turns:
            now, block = trial.explanation, turn % turns - 1
            others = (
                self.family.other_conditions(now)
                if block < 0
                else self.family.other_blocks(now, block)
            )
            rivals = [self._near(other, trial) for other in others if other not in visited]
            best = self._best_of([trial, *filter(None, rivals)])
            if block < 0 and best.attempt.is_far_closer_than(trial.attempt):
                # The poles were bent to make up for the wrong conditions.
                best = self.searched(best.explanation)
            idle, turn = (idle + 1 if best is trial else 0), turn + 1
            trial = best
            visited.add(trial.explanation)
        return trial

    def with_more_poles(self) -> "Stepwise":
        """Goes on from the best so far, with blocks of a higher order and their larger programs."""
        larger = Stepwise(self.search, self.family.with_poles(_MOST_POLES))
        reached = larger.descend(larger._noted(self.best))
        if not is_white(reached.residuals):
            # One pole at a time does not lead to a resonance.
            orders = tuple(replace(o, poles=o.poles + 2) for o in self.best.explanation.orders)
            larger._from(self.best.explanation._replace(orders=orders))
        return larger

    def under(self, conditions: Conditions) -> "Stepwise":
        """Goes on from the best so far, with these conditions and no others."""
        tried = {key: trial for key, trial in self.tried.items() if key.conditions == conditions}
        held = Stepwise(self.search, self.family.under(conditions), tried, self.has_tried_general)
        if (best := self.best).explanation.conditions != conditions:
            moved = Explanation(best.explanation.orders, conditions)
            held.descend(held._noted(held._trials.near(moved, best)))
        return held

    def is_close(self, attempt: Attempt) -> bool:
        return self.criterion.fit_percent(attempt) >= CLOSE_FIT_PERCENT

    @property
    def best(self) -> Trial:
        return self._ranked(self.tried.values())[0]

    def _may_stand_in(self, attempt: Attempt, failed: Attempt) -> bool:
        """A larger one that is no better would fail too, and a far worse one would hide a fault."""
        if attempt.unknowns > failed.unknowns and self.criterion.beats(failed, attempt):
            return False
        return self.is_close(attempt) or not failed.is_far_closer_than(attempt)

    def _from_general(self) -> None:
        self.has_tried_general = True
        self._from(self.family.general())

    def _from_steady_start(self) -> None:
        """From zero, the input jumps at the first sample. Delayed, that passes for a later step."""
        orders, conditions, _ = self.best.explanation
        is_trapped = conditions.initial_state == "zero" and any(order.delay for order in orders)
        if is_trapped and "steady" in self.family.initial_states:
            self._from(Explanation(orders, conditions._replace(initial_state="steady")))

    def _from(self, explanation: Explanation) -> None:
        if self.search.can_determine(self.family.structure(explanation)):
            self.descend(self.searched(explanation))

    def _may_need_longer_delay(self) -> bool:
        best = self.best.attempt
        ranged = [block for block in best.model.blocks if block.delay_range]
        is_held = any(block.delay >= _AT_BOUND * block.delay_range[1] for block in ranged)
        return is_held or self.criterion.fit_percent(best) < _POOR_FIT_PERCENT

    def _from_longer_delay(self) -> None:
        family, best = self.family.with_longest_delay(self.criterion.records), self.best
        self.search.progress(Fitting.of(family.structure(family.lag())))
        trial = self._trials.searched(family.lag())
        longest = max(block.delay for block in trial.attempt.model.blocks)
        is_longer = longest > np.max(self.family.sought_delay)
        # It is the best of many more delays, and so must be ahead by the price of one.
        dearer = trial.attempt._replace(unknowns=trial.attempt.unknowns + 1)
        if is_longer and self.criterion.beats(dearer, best.attempt):
            self.family = family
            self.descend(self._noted(trial))

    def _near(self, explanation: Explanation, origin: Trial) -> Trial | None:
        if not self.search.can_determine(self.family.structure(explanation)):
            return None
        return self._noted(self._trials.near(explanation, origin))

    def _noted(self, trial: Trial) -> Trial:
        """The better of this and any earlier trial of the same explanation."""
        earlier = self.tried.get(trial.explanation)
        if earlier and not trial.is_searched:
            if not self.criterion.beats(trial.attempt, earlier.attempt):
                return earlier
            trial = trial._replace(is_searched=earlier.is_searched)
        self.tried[trial.explanation] = trial
        self.search.attempts.append(trial.attempt)
        return trial

    def _best_of(self, trials: Iterable[Trial]) -> Trial:
        return self._ranked(trials)[0]

    def _ranked(self, trials: Iterable[Trial]) -> list[Trial]:
        """By score, but with any close and plainer fits first.

        A real plant is not quite linear. A score takes that for evidence, and buys it off with a
        drift, a free start, a zero, an integrator or complex poles, at the cost of the gain. So
        beside a close fit, each such feature must halve the residual.
        """
        listed = list(trials)
        scores = self.criterion.scores([trial.attempt for trial in listed])
        order = np.lexsort(np.array([[trial.features for trial in listed], scores]))
        best, *_ = ranked = _with_integrators_first([listed[place] for place in order])

        close = [trial for trial in ranked if self.is_close(trial.attempt)]
        if all(trial.features >= best.features for trial in close):
            return ranked
        excused = _EXCUSED_IF_WHITE * is_white(best.residuals)

        def features_spared(trial: Trial) -> int:
            attempt, spared = trial.attempt, max(best.features - excused - trial.features, 0)
            suffices = self.is_close(attempt) and not best.attempt.is_far_closer_than(
                attempt, spared
            )
            return spared * suffices * (attempt.unknowns <= best.attempt.unknowns)

        return sorted(ranked, key=features_spared, reverse=True)


def _with_integrators_first(ranked: list[Trial]) -> list[Trial]:
    """A lag that outlasts the record is not seen to settle, so it must halve the residual."""
    best = ranked[0]

    def replaces_best(trial: Trial) -> bool:
        return (
            trial.outlasting_lags < best.outlasting_lags
            and any(order.integrators for order in trial.explanation.orders)
            and trial.attempt.unknowns <= best.attempt.unknowns
            and not best.attempt.is_far_closer_than(trial.attempt)
        )

    return sorted(ranked, key=replaces_best, reverse=True)


def choose_for_one_output(search: Search, family: Family, most_modes: int) -> Attempt:
    """Up to two poles on each input; and if those miss something, modes or more poles."""
    stepwise = Stepwise(search, family)
    criterion = stepwise.criterion
    stepwise.explore()
    best = stepwise.settle()
    is_close = best.converged and stepwise.is_close(best)
    # Beside a close fit with no resonance, what is left is put down to non-linearity. But an
    # integrator fills most of the output, and so makes any fit close.
    is_plain = is_close and stepwise.best.damping >= RESONANT_DAMPING
    if (is_plain and not best.model._integrates) or not _leaves_dynamics(search, best):
        return best
    counts_modes = not (is_plain or search.is_whitened)
    if counts_modes and (modal := _modes(search, family, best, most_modes)):
        if np.median(modal.model.modes().damping) < SHARP_DAMPING:
            return modal
        best = modal
    note, larger = search.note, stepwise.with_more_poles().finish()
    # Beside a close fit, further poles would mostly imitate a drift or a non-linearity.
    is_earned = not is_close or larger.is_adequate or larger.is_far_closer_than(best)
    if larger.converged and is_earned and criterion.prefers(larger, best):
        best, note = larger, ""
    search.note = note
    return best


def _leaves_dynamics(search: Search, attempt: Attempt) -> bool:
    assert attempt.result is not None
    if attempt.is_adequate and not search.is_whitened:
        # The test of `validate` is the keener one, but it takes longer.
        return validate(attempt.result, search.data).independence.p_value < _SECOND_LOOK
    return not attempt.is_adequate


def _modes(search: Search, family: Family, process: Attempt, most: int) -> Attempt | None:
    """A sum of modes, beside any integrators of the `process` model, if it is the better one."""
    channels, blocks = family.known, process.model.blocks
    conditions = Conditions(family.initial_states[-1], family.trends[0])
    if process.converged and any(block.integrators for block in blocks):
        assert process.conditions is not None
        rows = zip(channels.known.items(), blocks, strict=True)
        channels = Channels({c: replace(o, integrators=b.integrators) for (c, o), b in rows})
        conditions = conditions._replace(trend=max(family.trends))
    counting = search.under(conditions)
    modal = sum_of_modes(counting, channels, most, family.most_zeros)
    is_sound = modal.converged or modal.is_far_closer_than(process)
    is_better = is_sound and counting.criterion.beats(modal, process)
    search.note = counting.note if is_better else ""
    return modal if is_better else None
