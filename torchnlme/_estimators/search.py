"""One search for the highest maximum, for every method.

1. Explore. SAEM runs from the user's start, and the local method climbs from there until it has settled. SAEM then runs
   from other starts, on a cohort of the subjects. One that ends on a new hill, not far below the best, is climbed too.
2. Keep the best, as `candidates.choose` has it.
3. Refine it, by finishing its climb.
4. Test it, by `plateaus.tested`. If it has failed, is at a bound or is not identified, explore some more.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._density.density import Density
from . import agenda, labels, plateaus, saem, splits, starts
from .agenda import RAISED_BUDGET, USUAL_BUDGET, Start
from .candidates import CLEARLY_HIGHER, Candidate, are_twins, choose
from .estimate import INTERRUPTED, Estimate
from .landscape import Landscape, Spot
from .method import Method
from .saem import Trainer
from .settings import SAEM
from .twins import find_twins

_MOST_COHORT, _LEAST_COHORT = 100, 16  # subjects
_COHORT_FOR_EACH = 2  # Subjects for each parameter, at least, or else the cohort could not estimate them.
_SCREENING = 0.05  # What the cohort should make a start cost, as `Cost.share` has it,
_USUAL_ITERATIONS, _MOST_ITERATIONS = 16, 40  # if it takes the usual number of iterations.
# How far below the best SAEM may end and yet be climbed from: in all, and for each subject. It ends short of its top.
_MARGIN, _MARGIN_FOR_EACH = 12.0, 0.3
_MARGIN_WITH_CONTRASTS = 0.02  # For each subject of a mixture, where `contrasts` takes it nearer.
_SAME_HEIGHT = 1.0  # Laplace's approximation has its maximum elsewhere, so beside a maximum it may be this much higher.
_PATIENCE = 40  # Steps, after which a climb that has not settled waits for the other starts, which may be quicker.
_OVERRUN = 2.0  # It also waits once the search has spent this many times its budget.
_TREND, _HORIZON = 4, 5.0  # A climb is expected to gain at most so many times what its last few steps did.
_EQUAL, _SIGNIFICANT = 0.05, 3.0  # Log likelihoods are equal to within this, and so many Monte Carlo errors.
_FEWEST_AT_RANDOM = 4  # If fewer could be afforded, they stand too little chance against a maximum.
_USUAL_STEPS = 3  # Of a climb, for the progress bar.
_RENUMBERED = 0.5  # Settled climbs whose classes differ only in their numbers differ by less than this in height.
_MOST_RENUMBERINGS = 3
_MOST_TESTS = 6  # Each failed test brings new starts, so the search needs an end.


class Trial(NamedTuple):
    """SAEM from one start."""

    state: saem.State
    screening: bool  # On the cohort, and with the default settings; or else as the user asked.
    before: tuple[Tensor, ...] = ()  # The path to its start.
    start: Start = Start()


class State(NamedTuple):
    agenda: tuple[Start, ...]  # The starts that are yet to be tried.
    trial: Trial | None = None  # At most one of these two is under way.
    climbing: Candidate | None = None
    candidates: tuple[Candidate, ...] = ()  # The first came from the user's start, or is on the same hill.
    spent: float = 0.0  # On other starts.
    budget: float = USUAL_BUDGET
    tried: int = 0  # The starts that have been begun,
    skipped: int = 0  # and those that were too costly.
    tests: int = 0  # Those that found a problem.
    renumberings: int = 0  # The starts that gave a mixture's classes other numbers.
    finished: bool = False


class Search:
    """Takes a `State` to the next. `shared` draws the other starts, and must be the same in every process.

    `settings` are those of the SAEM that comes before the climb from the user's start, if any does. Without
    `multistart`, no other start is tried and the maximum is not tested.
    """

    def __init__(
        self,
        density: Density,
        method: Method[Any],
        settings: SAEM | None,
        generator: torch.Generator,
        shared: torch.Generator,
        multistart: bool,
    ) -> None:
        self._density, self._method, self._settings, self._multistart = density, method, settings, multistart
        self._generator, self._shared, self._trainers = generator, shared, dict[bool, Trainer]()
        self._saem_first = settings is not None
        affordable = _SCREENING * density.cost.spare_draws / (_USUAL_ITERATIONS * saem.usual_draws(density.cost))
        least = max(_LEAST_COHORT, _COHORT_FOR_EACH * len(density.coordinates.free))
        most = _MOST_COHORT * density.classes  # A small class needs some members too.
        self._landscape = Landscape(density, max(min(int(affordable), most), least * density.classes))

    def _trainer(self, screening: bool) -> Trainer:
        if screening not in self._trainers:
            settings = SAEM(smooth=0) if screening else self._settings or SAEM()
            cohort = self._landscape.subjects if screening else None
            self._trainers[screening] = Trainer(self._density, settings, self._generator, cohort)
        return self._trainers[screening]

    def begin(self) -> State:
        density = self._density
        modes = None if self._saem_first else density.zeros(density.size, density.dimension)
        return State((agenda.essential(density.coordinates.start, modes),))

    def step(self, state: State) -> State:
        if state.trial is not None:
            return self._iterated(state, state.trial)
        if state.climbing is not None:
            return self._climbed(state, state.climbing)
        if state.agenda:
            return self._started(state._replace(agenda=state.agenda[1:]), state.agenda[0])
        number = self.best(state)
        best = state.candidates[number]
        if (waiting := self._waiting(state, best)) is not None:
            return _with(state, waiting, self._stepped(state.candidates[waiting]))
        if self._multistart and self._density.classes > 1 and best.settled and not best.numbered:
            return self._numbered(state, number)
        if not best.position.finished:
            return _with(state, number, self._stepped(best))
        if best.estimate is None and math.isfinite(best.height):
            return self._tested(state, number)
        return state._replace(finished=True)

    def best(self, state: State) -> int:
        return choose(self._density.coordinates, state.candidates)

    def so_far(self, state: State) -> Estimate:
        """The best values, for a search that is cut short."""
        density, failure = self._density, INTERRUPTED
        if best := state.candidates[self.best(state)] if state.candidates else state.climbing:
            estimate = self._method.interim(best.climb)
            if estimate is None:
                return Estimate.unfinished(density, best.path, best.position.modes, failure)
            failure = f"{failure}, and {estimate.failure}" if estimate.failure else failure
            return replace(estimate, path=best.path, failure=failure)
        if state.trial is None:
            return Estimate.unfinished(density, (density.coordinates.start,), None, failure)
        return Estimate.unfinished(density, state.trial.state.path, state.trial.state.subjects.modes[:, 0], failure)

    def status(self, state: State) -> tuple[str, int | None]:
        """For a progress bar: what is going on, and about how many steps are left."""
        if state.candidates and (state.trial or state.climbing or state.agenda):
            return f"trying start {state.tried}", _USUAL_ITERATIONS * (1 + len(state.agenda))
        if not (state.climbing or state.candidates):
            left = state.trial and self._trainer(False).remaining(state.trial.state)
            return "SAEM", _USUAL_ITERATIONS if left is None else left + _USUAL_STEPS
        remaining = (state.climbing or state.candidates[self.best(state)]).position.remaining
        return self._method.name + (f": {remaining:.2f} SE to go" if math.isfinite(remaining) else ""), None

    # Exploring

    def _started(self, state: State, start: Start) -> State:
        density, first = self._density, not state.tried
        if not self._affords(state, start):
            return state._replace(skipped=state.skipped + 1)
        state, theta = state._replace(tried=state.tried + 1), start.theta
        if theta is None:
            theta = starts.scattered(density, self._centre(state), self._landscape.subjects, self._shared, start.far)
        before = () if first else (density.coordinates.start,)
        if start.modes is not None:
            return self._begun(state, before, theta, start.modes)
        if first and self._multistart:
            plausible = starts.plausible(density, theta, self._landscape.subjects)
            begun = self._trainer(False).begin(plausible)._replace(path=(theta,))
            return state._replace(trial=Trial(begun, screening=False))
        begun = self._trainer(not first).begin(theta, start.partition)
        return state._replace(trial=Trial(begun, not first, before, start))

    def _affords(self, state: State, start: Start) -> bool:
        if start.budget == math.inf:
            return True
        cost = _USUAL_ITERATIONS * self._trainer(True).cost()
        if start.theta is None and _FEWEST_AT_RANDOM * cost > USUAL_BUDGET and self._settled(state):
            return False
        return state.spent + cost < max(start.budget, state.budget)

    def _settled(self, state: State) -> bool:
        return state.candidates[self.best(state)].settled

    def _centre(self, state: State) -> Tensor:
        """Of a random start: by turns the user's, and the same with those of the best's values that are regular."""
        coordinates, best = self._density.coordinates, state.candidates[self.best(state)]
        if state.tried % 2 or not best.settled:
            return coordinates.start
        problems = best.estimate.problems if best.estimate else {}
        regular = coordinates.index([each for each in coordinates.structural if each not in problems])
        return coordinates.start.index_copy(0, regular, best.position.theta[regular])

    def _iterated(self, state: State, trial: Trial) -> State:
        trainer, now = self._trainer(trial.screening), trial.state
        if trainer.remaining(now) != 0 and not (trial.screening and now.iteration >= _MOST_ITERATIONS):
            spent = state.spent + (trainer.cost() if state.candidates else 0.0)
            return state._replace(trial=trial._replace(state=trainer.step(now)), spent=spent)

        state, modes, path = state._replace(trial=None), now.subjects.modes[:, 0], (trial.before + now.path)[:-1]
        if not trial.screening:
            hopeless = state.candidates and self._far_below(state, now.heights[-1])
            return state if hopeless else self._begun(state, path, now.theta, modes)
        state, promising = self._judged(state, self._landscape.spot(now.theta, modes), trial.start)
        if not promising:
            return state
        # The climb needs every subject's mode, and the user's settings are owed to whichever start wins.
        if self._landscape.subjects is not None or self._settings not in (None, SAEM()):
            begun = self._trainer(False).begin(now.theta, resuming=True)
            return state._replace(trial=Trial(begun, screening=False, before=path))
        return self._begun(state, path, now.theta, modes)

    def _far_below(self, state: State, height: float) -> bool:
        """For Laplace's approximation on all the subjects."""
        margin = _MARGIN + _MARGIN_FOR_EACH * self._density.n_subjects
        return math.isfinite(height) and height < state.candidates[self.best(state)].height - margin

    def _margin(self, count: int) -> float:
        return _MARGIN + count * (_MARGIN_FOR_EACH if self._density.classes == 1 else _MARGIN_WITH_CONTRASTS)

    def _spotted(self, candidate: Candidate) -> tuple[Candidate, Spot]:
        spot = candidate.spot
        if spot is None:
            spot = self._landscape.spot(candidate.position.theta, self._landscape.own(candidate.position.modes))
        return candidate._replace(spot=spot), spot

    def _judged(self, state: State, spot: Spot, start: Start) -> tuple[State, bool]:
        """Whether SAEM has ended on a new hill that might be the highest."""
        landscape, density = self._landscape, self._density
        candidates, spots = zip(*map(self._spotted, state.candidates))
        state = state._replace(candidates=candidates)
        if not spot.height > spots[self.best(state)].height - self._margin(landscape.count):
            return state, False
        # Values that were fitted to the cohort alone suit it better, by about half their number.
        overfit = len(spot.theta) * (1 - landscape.count / density.n_subjects)
        # Where two classes overlap, the way to a better split has no valley, so any gain is followed up.
        slack = _SAME_HEIGHT + (overfit if start.partition is None else 0.0)
        known = [each for candidate, each in zip(candidates, spots) if candidate.settled]
        if density.classes > 1 and not start.renumbers:
            known_already = (
                spot.height < each.height + overfit and labels.are_relabelled(density, spot, each) for each in known
            )
            if any(known_already):
                return state, False
        return state, start.renumbers or all(
            spot.height > each.height + slack or landscape.valley_between(spot, each) for each in known
        )

    def _begun(self, state: State, approach: tuple[Tensor, ...], theta: Tensor, modes: Tensor) -> State:
        climb = self._method.begin(theta, modes)
        return state._replace(climbing=Candidate(approach, climb, self._method.position(climb)))

    def _stepped(self, candidate: Candidate) -> Candidate:
        climb = self._method.step(candidate.climb)
        position, heights = self._method.position(climb), (*candidate.heights, candidate.height)
        closest = min(candidate.closest, position.remaining)
        return candidate._replace(climb=climb, position=position, heights=heights, closest=closest, spot=None)

    def _climbed(self, state: State, climbing: Candidate) -> State:
        steps, hopeless = len(climbing.heights), False
        if state.candidates and steps > _TREND:
            hopeless = _extrapolated(climbing) < state.candidates[self.best(state)].height - CLEARLY_HIGHER
        spent = state.spent + (climbing.position.spent if state.candidates else 0.0)
        unaffordable = spent > _OVERRUN * state.budget and steps > _TREND
        if not (climbing.settled or climbing.position.finished or steps >= _PATIENCE or hopeless or unaffordable):
            return state._replace(climbing=self._stepped(climbing))
        return self._entered(state._replace(climbing=None, spent=spent), climbing)

    def _waiting(self, state: State, best: Candidate) -> int | None:
        """A climb that was made to wait, and is still rising fast enough to pass the best."""
        for number, each in enumerate(state.candidates):
            paused = len(each.heights) > _TREND and not (each is best or each.settled or each.position.finished)
            if paused and each.position.spent < state.budget and _extrapolated(each) > best.height:
                return number
        return None

    # Keeping the best

    def _same_hill(self, known: Candidate, new: Candidate) -> bool:
        if not math.isfinite(known.height + new.height):
            return False
        if _equal(known, new) and not are_twins(self._density.coordinates, known, new):
            return True  # A straight line would leave a curved ridge.
        return not self._landscape.valley_between(self._spotted(known)[1], self._spotted(new)[1])

    def _entered(self, state: State, new: Candidate) -> State:
        """With a climb that has come to rest among the candidates, and the starts that it suggests on the agenda."""
        if not state.candidates:
            state = state._replace(candidates=(new,))
            if not self._multistart:
                return state
            return self._with_splits(self._with_twins(state._replace(agenda=self._usual_starts(new)), 0), 0)
        if (renumbered := self._with_renumbered(state, new)) is not None:
            return renumbered
        before = state.candidates[self.best(state)]
        number = next((n for n, known in enumerate(state.candidates) if self._same_hill(known, new)), None)
        if number is None:
            state, number = state._replace(candidates=(*state.candidates, new)), len(state.candidates)
        elif new.merit > state.candidates[number].merit + _tolerance(state.candidates[number], new):
            state = _with(state, number, new)
        else:
            return state
        gain = new.height - before.height
        if gain > CLEARLY_HIGHER:
            state = state._replace(agenda=(*state.agenda, *agenda.after_a_better_start()), budget=RAISED_BUDGET)
        if gain > -CLEARLY_HIGHER:
            state = self._with_twins(state, number, decisive=0 < gain < CLEARLY_HIGHER)
        return self._with_splits(state, number) if gain > _SAME_HEIGHT else state

    def _usual_starts(self, first: Candidate) -> tuple[Start, ...]:
        at_random = agenda.usual(self._density)
        if self._saem_first and first.settled and not at_random:
            return ()
        return (*self._rescaled(essential=not math.isfinite(first.height)), *at_random)

    def _rescaled(self, essential: bool) -> list[Start]:
        """The user's start with residual SDs that suit the data, unless SAEM has already run from just there."""
        density, start = self._density, self._density.coordinates.start
        theta = starts.on_the_datas_scale(density, start, self._landscape.subjects)
        if self._saem_first and torch.equal(theta, start):
            return []
        return [agenda.essential(theta) if essential else Start(theta)]

    def _with_twins(self, state: State, number: int, decisive: bool = False) -> State:
        """This candidate's twins come first on the agenda. They are `decisive` if they may overrule its likelihood."""
        candidate = state.candidates[number]
        twins = find_twins(self._density, candidate.position.theta, decisive) if math.isfinite(candidate.height) else ()
        state = _with(state, number, candidate._replace(twins=twins))
        new = agenda.at_twins(self._density, state.candidates[number], state.candidates)
        return state._replace(agenda=(*new, *state.agenda))

    # A mixture's classes

    def _with_splits(self, state: State, number: int) -> State:
        """Starts that sort this candidate's subjects otherwise come first on the agenda."""
        if self._density.classes == 1 or not math.isfinite(state.candidates[number].height):
            return state
        candidate, spot = self._spotted(state.candidates[number])
        start = Start(spot.theta, budget=RAISED_BUDGET)
        new = [start._replace(partition=each) for each in splits.partitions(self._density, spot)]
        new += [start._replace(partition=each, renumbers=True) for each in labels.exchanges(self._density, spot)]
        return _with(state, number, candidate)._replace(agenda=(*new, *state.agenda))

    @cached_property
    def _at_the_start(self) -> Spot:
        density, landscape = self._density, self._landscape
        theta = density.prior.within(starts.plausible(density, density.coordinates.start, landscape.subjects))
        return landscape.spot(theta, landscape.own(density.zeros(density.size, density.dimension)))

    def _numbered(self, state: State, number: int) -> State:
        """If the best's classes are not in the start's order, a start with the same classes in that order is tried."""
        density, (best, spot) = self._density, self._spotted(state.candidates[number])
        state = _with(state, number, best._replace(numbered=True))
        if state.renumberings >= _MOST_RENUMBERINGS or labels.is_in_order(density, self._at_the_start, spot):
            return state
        partition = labels.renumbered(density, self._at_the_start, spot)
        start = agenda.essential(spot.theta)._replace(partition=partition, renumbers=True)
        return state._replace(agenda=(start,), renumberings=state.renumberings + 1)

    def _with_renumbered(self, state: State, new: Candidate) -> State | None:
        """If the new climb is a known one under other numbers, the state with whichever is in the start's order."""
        density = self._density
        if density.classes == 1 or not new.settled:
            return None
        new, spot = self._spotted(new)
        for number, known in enumerate(state.candidates):
            if abs(new.height - known.height) < _RENUMBERED + _tolerance(known, new) and labels.are_relabelled(
                density, self._spotted(known)[1], spot
            ):
                return _with(state, number, new) if labels.is_in_order(density, self._at_the_start, spot) else state
        return None

    # Testing it

    def _tested(self, state: State, number: int) -> State:
        density, best = self._density, state.candidates[number]
        estimate = self._method.conclude(best.climb)
        if not self._multistart:
            return _with(state, number, best._replace(estimate=estimate))
        estimate, higher, on_a_plateau = plateaus.tested(density, estimate, best.position.modes)
        last = state.tests >= _MOST_TESTS
        if last and higher is not None:
            estimate = plateaus.short_of(density.coordinates, estimate, higher)
        state = _with(state, number, best._replace(estimate=estimate))
        if last or not (estimate.failure or estimate.problems):
            return state

        more = []
        if higher is not None:
            modes = density.carry(estimate.theta, higher, best.position.modes[:, None])[0][:, 0]
            more.append(agenda.essential(higher, modes))
        if not state.tests and (estimate.failure or state.tried == 1):
            # Far from their maximum, NONMEM's objectives have spikes and cliffs. SAEM can get past them.
            more += self._rescaled(essential=bool(estimate.failure) and not self._saem_first)
        if not state.tests or on_a_plateau:
            more += agenda.after_a_problem(density, estimate)
        return state._replace(agenda=tuple(more), budget=RAISED_BUDGET, tests=state.tests + 1)


def _with(state: State, number: int, candidate: Candidate) -> State:
    return state._replace(candidates=(*state.candidates[:number], candidate, *state.candidates[number + 1 :]))


def _extrapolated(climbing: Candidate) -> float:
    """The most that it can be expected to reach."""
    return climbing.height + _HORIZON * max(climbing.height - climbing.heights[-_TREND], 0.0)


def _tolerance(one: Candidate, other: Candidate) -> float:
    return _EQUAL + _SIGNIFICANT * math.hypot(one.position.height_se, other.position.height_se)


def _equal(one: Candidate, other: Candidate) -> bool:
    return abs(one.height - other.height) < _tolerance(one, other)
