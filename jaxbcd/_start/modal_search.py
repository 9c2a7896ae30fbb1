"""Finding shared modes: add those that the residual shows, overshoot, and drop the weakest."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbcd._base.arrays import is_traced, namespace
from jaxbcd._base.control import choose, for_loop, map_rows, when, while_loop
from jaxbcd._base.linear import contract, inverse_where, matmul, root, solve_where
from jaxbcd._objective import (
    Projection,
    Separable,
    SharedUnits,
    principal_components,
    project,
    projected,
)
from jaxbcd._solvers import Stopping, minimise
from jaxbcd._start.delays import DelayGrid, strongest_channel
from jaxbcd._start.scoring import Scorer

# The search has the capacity for this many more modes than are wanted.
SPARE = 2
_AT_ONCE = 5
# A proposal goes along with the best if it has this share of its score.
_COMPANY = 0.15
# A spare mode is tried if its score is this share of what the weakest mode explains.
_PROMISING = 0.2
_ROUGH, _FINE = Stopping(4, 1e-7, 1e-2), Stopping(12, 1e-7, 1e-3)
_DELAYS = DelayGrid(step=1.5, most=32)


class PlacedModes(NamedTuple):
    """A partial model. `placed` and the projection's losses count all blocks, modes or not."""

    x: Float[Array, " unknowns"]
    placed: Bool[Array, " blocks"]
    found: Projection


class Proposals(NamedTuple):
    """Best first."""

    a: Float[Array, "proposals 2"]
    right: Float[Array, "proposals terms"]
    score: Float[Array, " proposals"]


class ModalSearch:
    """The moves of a search with one capacity of modes. A mode that is not placed has no poles."""

    def __init__(self, problem: Separable, units: SharedUnits) -> None:
        x = self.first = units.vector(units.model)
        self.problem, self.units, self.xp = problem, units, namespace(x, problem)
        self.limits = units.limits(problem, x)
        self.is_mode: Any = np.asarray([o.poles > 0 for o in self.modal._orders])
        if not is_traced(x, problem):
            project.anticipate(self.only(self.is_mode), x, problem.present)
        self.scorer = Scorer(problem)
        if isinstance(ends := self.modal.delay, tuple):
            self.delays: Any = tuple(end / units.scales.time for end in ends)
            if problem.is_spectral:
                self.delays = _DELAYS.narrowed(*strongest_channel(problem), *self.delays)

    @property
    def modal(self) -> Any:
        return self.problem.sharing.modal

    def only(self, placed: Any) -> Separable:
        return replace(self.problem, poles=self.problem.wanted * placed)

    def empty(self, x: Float[Array, " unknowns"]) -> Float[Array, " unknowns"]:
        """With rigid-body modes that all inputs drive, each in its own way."""
        layout = self.problem.layout
        mixed = np.cos(np.outer(np.arange(layout.blocks), np.arange(1, layout.terms + 1) ** 2))
        return layout.join(0, mixed, layout.split(x).delay, 0, 0).astype(x.dtype)

    def blank(self, x: Float[Array, " unknowns"]) -> PlacedModes:
        """No modes, and an infinite error: the first state of a loop."""
        x, nowhere = self.empty(x), self.xp.zeros_like(self.is_mode)
        found = project.zeros(self.only(nowhere), x, self.problem.present)
        endless = found.normal._replace(error=found.normal.error + np.inf)
        return PlacedModes(x, nowhere, found._replace(normal=endless, signals=()))

    def relaxed(
        self, x: Array, placed: Array, stopping: Stopping, scans: Any = False
    ) -> PlacedModes:
        problem = self.only(placed)
        x, limits = self.units.confined(problem, x, self.limits)
        if isinstance(self.modal.delay, tuple):
            x = when(scans, lambda: self._with_best_delay(problem, x), x)
        x = when(stopping.steps > 0, lambda: minimise(problem, x, limits, stopping).run.x, x)
        # A search carries several of these along, and has no use for their signals.
        return PlacedModes(x, placed, projected(problem, x)._replace(signals=()))

    def proposals(self, modes: PlacedModes) -> Proposals:
        """The best atoms that do not overlap, each with the participation that suits it."""
        xp, atoms, problem, dtype = self.xp, self.scorer.atoms, self.problem, modes.x.dtype
        leading = principal_components(problem, modes.found.residuals, modes.found.weights)
        crossed = self.scorer.crossed(problem, leading)
        delay = problem.layout.split(modes.x).delay[0] if problem.layout.delayed else None
        amplitudes = self.scorer.amplitudes(crossed, slice(None), delay)[0]
        scores = xp.nan_to_num((amplitudes**2).sum(axis=(0, 1, 2)))
        possible = (atoms.poles == 2) & (atoms.shortest_record <= problem.duration)
        scores = xp.where(possible, scores, 1e-9 * scores - (atoms.poles != 2))
        place, width = np.log(atoms.frequency), np.minimum(atoms.damping, 0.5)
        picks, gains = [], []
        for _ in range(_AT_ONCE):
            picks.append(best := xp.argmax(scores))
            gains.append(scores[best])
            near = abs(place - xp.asarray(place)[best]) < 3 * (width + xp.asarray(width)[best])
            scores = xp.where(near, -1, scores)
        chosen = xp.stack(picks)
        residues = amplitudes[:, :, 0, chosen] + 1j * amplitudes[:, :, 1, chosen]
        vectors = xp.linalg.eigh(contract("oip,ojp->pij", residues, residues.conj()))[1][..., -1]
        largest = xp.take_along_axis(vectors, xp.argmax(abs(vectors), axis=1)[:, None], axis=1)
        energies = self.scorer.energies[:, 0, chosen].T
        right = vectors / largest / xp.sqrt(xp.where(energies > 0, energies, np.inf))
        pairs = xp.stack([right.real, right.imag], axis=-1)[..., : self.modal._parts]
        a = xp.asarray(np.c_[atoms.signs[:, 0] * atoms.damping, atoms.a[:, 1]], dtype)[chosen]
        right = pairs.reshape(_AT_ONCE, -1).astype(dtype)
        return Proposals(a, right, xp.stack(gains).astype(dtype))

    def with_more(self, modes: PlacedModes, proposals: Proposals, most: Any) -> tuple[Array, Array]:
        xp, layout, vacant = self.xp, self.problem.layout, self.is_mode & ~modes.placed
        count = xp.clip((proposals.score > _COMPANY * proposals.score[0]).sum(), 1, most)
        turn = xp.cumsum(vacant) - 1
        new, source = (vacant & (turn < count))[:, None], xp.clip(turn, 0, _AT_ONCE - 1)
        a, b, *rest = layout.split(modes.x)
        a, b = xp.where(new, proposals.a[source], a), xp.where(new, proposals.right[source], b)
        return layout.join(a, b, *rest), modes.placed | new[:, 0]

    def without_least(self, placed: Array, losses: Float[Array, " blocks"]) -> Array:
        least = self.xp.argmin(self.xp.where(placed, losses, np.inf))
        return placed & (np.arange(len(placed)) != least)

    def net_losses(self, modes: PlacedModes) -> Float[Array, " blocks"]:
        """The rise in Σe² without each block: between that with the other poles held, and free.

        Modes of rank one split to imitate a higher rank, and each half looks strong by the first.
        """
        xp, problem, found = self.xp, self.problem, modes.found
        if self.modal.rank != 1:
            return found.losses
        places, sums = problem.places[:, : problem.forced_slots], found.normal

        def recovered(row: tuple[Any, Array]) -> Array:
            block, own = row
            inverses = found.inverse[:, own[:, None], own]
            precision = map_rows(lambda inverse: inverse_where(own >= 0, inverse), inverses)
            moves = coupling[:, own]
            pulls = matmul(weights * precision, moves).reshape(-1, len(modes.x))
            slope = matmul(found.coefficients[:, own].ravel(), pulls)
            matrix = sums.information + matmul(moves.reshape(pulls.shape).T, pulls)
            others = (sums.weight > 0) & (problem.layout.owner != block) & is_pole
            return (slope * solve_where(others, matrix, slope, matrix.diagonal())).sum()

        weights, coupling = found.weights[:, None, None], found.coupling(problem)
        is_pole = problem.layout.join(True, False, True, False, False)
        rows = xp.arange(len(places)), xp.asarray(places)
        return root(found.losses * (found.losses - map_rows(recovered, rows)))

    def _with_best_delay(self, problem: Separable, x: Array) -> Array:
        xp, place = self.xp, np.arange(len(x)) == problem.layout.places.delay[0, 0]
        low, high = self.delays
        x, count = xp.where(place, xp.clip(x, low, high), x), _DELAYS.count(high - low)

        def attempt(index: Any, best: tuple[Array, Array]) -> tuple[Array, Array]:
            # The present delay comes last, since the solver will mostly go on from it.
            moved = x + (count - 1 - index - 0.5 * (x >= high)) / count * (high - low)
            moved = xp.where(moved > high, moved - (high - low), moved)
            trial = xp.where(place, moved, x).astype(x.dtype)
            error = projected(problem, trial).normal.error
            return choose(error < best[1], (trial, error), best)

        first = x, xp.full((), np.inf, x.dtype)
        return for_loop(0, count.astype(int), attempt, first)[0]


class _State(NamedTuple):
    turn: Any
    modes: PlacedModes
    best: PlacedModes
    grows: Any
    done: Any


def find_modes(
    search: ModalSearch, x: Array, wanted: int, is_poor: Callable[..., Array]
) -> tuple[Array, Array]:
    """The vector with this many modes, and which blocks hold them.

    A delay is chosen before the modes that bear on it, so others are tried if the fit `is_poor`.
    """
    if not isinstance(search.modal.delay, tuple):
        return _grown(search, x, wanted, True)[:2]
    xp, (low, high) = search.xp, search.delays
    place = np.arange(len(x)) == search.problem.layout.places.delay[0, 0]
    count = _DELAYS.count(high - low)

    def attempt(state: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        turn, best, _ = state
        start = xp.where(place & (turn > 0), low + (turn - 0.5) / count * (high - low), x)
        new = _grown(search, start.astype(x.dtype), wanted, turn == 0)
        best = choose((turn == 0) | (new.found.normal.error < best.found.normal.error), new, best)
        return turn + 1, best, is_poor(search.only(best.placed), best.x, best.found)

    first = xp.asarray(0), search.blank(x), xp.array(True)
    return while_loop(lambda state: state[2] & (state[0] <= count), attempt, first)[1][:2]


def _grown(search: ModalSearch, x: Array, wanted: int, seeks: Any) -> PlacedModes:
    """It `seeks` the delay, or descends from that of `x`. One loop, so one solver."""
    xp, capacity = search.xp, int(search.is_mode.sum())

    def advance(state: _State) -> _State:
        turn, modes, best, grows, _ = state
        count = modes.placed.sum()
        proposals = when(grows, lambda: search.proposals(modes), none)
        weakest = xp.where(modes.placed, modes.found.losses, np.inf).min()
        is_futile = grows & (count >= wanted) & ~(proposals.score[0] > _PROMISING * weakest)
        done, grows = is_futile & (count == wanted), grows & ~is_futile
        more = search.with_more(
            modes, proposals, xp.where(count < wanted, wanted, capacity) - count
        )
        prunes = ~grows & (count > wanted)
        losses = when(prunes, lambda: search.net_losses(modes), modes.found.losses)
        fewer = modes.x, search.without_least(modes.placed, losses)
        x, placed = choose(turn == 0, modes[:2], choose(grows, more, fewer))
        count = placed.sum()
        is_whole = count == wanted
        stopping = choose(count >= wanted, _FINE, _ROUGH)
        idles = (~grows & (count > wanted)) | ((turn == 0) & ~xp.asarray(seeks))
        stopping = stopping._replace(steps=xp.where(idles, 0, stopping.steps))
        scans = (turn == 0) & seeks
        modes = when(~done, lambda: search.relaxed(x, placed, stopping, scans), modes)
        error, least = modes.found.normal.error, best.found.normal.error
        gains = is_whole & ~done & (error < least * (1 - 1e-3))
        is_first = is_whole & xp.isinf(least)
        best = choose(gains | (is_first & ~done), modes, best)
        grows = (count <= wanted) | (grows & (count < capacity))
        return _State(turn + 1, modes, best, grows, done | (is_whole & ~gains))

    zeros = xp.zeros((_AT_ONCE, 1), x.dtype)
    none = Proposals(zeros.repeat(2, 1), zeros.repeat(search.problem.layout.terms, 1), zeros[:, 0])
    blank, no = search.blank(x), xp.array(False)
    first = _State(xp.asarray(0), blank, blank, no, no)
    return while_loop(lambda s: ~s.done & (s.turn < 4 * wanted + 12), advance, first).best


def count_modes(
    search: ModalSearch,
    x: Array,
    placed: Array,
    standing: Callable[..., Array],
    watch: Callable[[PlacedModes], None] | None,
) -> tuple[PlacedModes, bool]:
    """More modes until the new ones do not count; and whether the capacity ran out first.

    A block counts if its `standing` is above 1. To `watch` them, modes come singly.
    """
    modes, most, misses = search.relaxed(x, placed, _ROUGH, True), 0, 0
    patience = 3 if watch else 2
    while misses < patience and (vacant := search.is_mode.sum() - modes.placed.sum()):
        at_once = 1 if watch else 2 if misses else _AT_ONCE
        more = search.with_more(modes, search.proposals(modes), min(vacant, at_once))
        modes = search.relaxed(*more, _FINE, misses > 0)
        if watch:
            watch(modes)
        count = int(np.sum(_standing_of_placed(search, modes, standing) > 1))
        most, misses = max(count, most), 0 if count > most else misses + 1
    return modes, not misses or (misses < patience and most > int(modes.placed.sum()) - SPARE)


def without_spare_modes(
    search: ModalSearch, modes: PlacedModes, standing: Callable[..., Array]
) -> PlacedModes:
    """The halves of a split mode both look strong until the steps have all but ended."""
    tight, is_settled = Stopping(40, 1e-7, 1 / search.problem.count), False
    while modes.placed.sum() > 1:
        all_count = np.all(
            (ratios := _standing_of_placed(search, modes, standing))[modes.placed] > 1
        )
        if all_count and is_settled:
            if (fewer := _with_split_mode_joined(search, modes, ratios, tight)) is None:
                break
            modes = fewer
            continue
        placed = modes.placed if all_count else search.without_least(modes.placed, ratios)
        modes = search.relaxed(modes.x, placed, tight if all_count else _ROUGH)
        is_settled = bool(all_count)
    return modes


def _with_split_mode_joined(
    search: ModalSearch, modes: PlacedModes, ratios: Array, stopping: Stopping
) -> PlacedModes | None:
    """Without a mode that counts only while the other poles are held, if there is one."""
    losses = np.where(modes.placed, modes.found.losses, 1)
    # With the other poles free, to first order. Only a fit without the mode can confirm that.
    freed: Any = np.where(modes.placed, ratios * (search.net_losses(modes) / losses) ** 2, np.inf)
    if not freed[least := np.argmin(freed)] < 1:
        return None
    fewer = search.relaxed(modes.x, search.without_least(modes.placed, freed), stopping)
    rise = fewer.found.normal.error - modes.found.normal.error
    return fewer if ratios[least] * rise < losses[least] else None


def _standing_of_placed(
    search: ModalSearch, modes: PlacedModes, standing: Callable[..., Array]
) -> Any:
    return np.where(modes.placed, standing(search.only(modes.placed), modes.x, modes.found), 0)
