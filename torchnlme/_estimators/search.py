"""One search for the highest maximum, for every method.

1. Explore. SAEM runs from the user's start, and the local method climbs from there until it has settled. SAEM then runs
   from other starts, on a cohort of the subjects. One that ends on a new hill, not far below the best, is climbed too.
2. Keep the best, as `candidates.choose` has it.
3. Refine it, by finishing its climb.
4. Test it, by `plateaus`. If it has failed, is at a bound or is not identified, explore some more.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._density.density import Density
from . import plateaus, saem, starts
from .candidates import CLEARLY_HIGHER, Candidate, are_twins, choose, distance_from_start, is_beside
from .estimate import Estimate
from .landscape import Landscape, Spot
from .method import Method
from .saem import Trainer
from .settings import SAEM
from .twins import find_twins, widening

# What other starts may cost, in the terms of `Cost.share`: as a rule, and once something has gone wrong.
_USUAL_BUDGET, _TROUBLED_BUDGET = 0.4, 0.8
_MOST_COHORT, _LEAST_COHORT = 100, 16  # subjects
_COHORT_FOR_EACH = 2  # Subjects for each parameter, at least.
_SCREENING = 0.05  # What the cohort should make a start cost,
_USUAL_ITERATIONS, _MOST_ITERATIONS = 16, 40  # if it takes the usual number of iterations.
# How far below the best SAEM may end and yet be climbed from: in all, and for each subject. It ends short of its top.
_MARGIN, _MARGIN_FOR_EACH = 12.0, 0.3
_SAME_HEIGHT = 1.0  # Laplace's approximation has its maximum elsewhere, so beside a maximum it may be this much higher.
_PATIENCE = 40  # Steps, after which a climb that has not settled waits for the other starts.
_TREND, _OUTLOOK = 4, 5.0  # A climb is given up if so many times the gain of its last steps would leave it far below.
_EQUAL, _SIGNIFICANT = 0.05, 3.0  # Log likelihoods are equal to within this, and so many Monte Carlo errors.
_WIDER = 0.2  # For each subject. A twin that would lose more than this, and is clearly lower by it, is not tried.
_AFTER_A_SURPRISE = 4  # More starts, when one has beaten the user's;
_AFTER_TROUBLE = 5  # and pairs of a far and a near one, when the best has failed a test.
_FEWEST_AT_RANDOM = 4  # If fewer could be afforded, they stand too little chance against a maximum.
_MOST_TESTS = 6  # Plateaus that are crossed, before the fit gives up.


class Start(NamedTuple):
    theta: Tensor | None = None  # None is one at random.
    modes: Tensor | None = None  # If they are given, the climb begins without SAEM.
    far: bool = False  # Whether one at random may lie very far off.
    budget: float = 0.0  # One that it may have, if the search's own is less.


class Trial(NamedTuple):
    """SAEM from one start."""

    state: saem.State
    screening: bool  # On the cohort, and with the default settings; or else as the user asked.
    before: tuple[Tensor, ...] = ()  # The path to its start.


class State(NamedTuple):
    agenda: tuple[Start, ...]  # The starts that are yet to be tried.
    trial: Trial | None = None  # At most one of these two is under way.
    climbing: Candidate | None = None
    candidates: tuple[Candidate, ...] = ()  # The first came from the user's start, or is on the same hill.
    spent: float = 0.0  # On other starts.
    budget: float = _USUAL_BUDGET
    tried: int = 0  # The starts that have been begun,
    forgone: int = 0  # and those that were too costly.
    tests: int = 0
    finished: bool = False


class Search:
    """Takes a `State` to the next. `shared` draws the other starts, and must be the same in every process.

    Unless `settings` is given, the climb from the user's start begins without SAEM. Without `wide`, no other is tried.
    """

    def __init__(
        self,
        density: Density,
        method: Method[Any],
        settings: SAEM | None,
        generator: torch.Generator,
        shared: torch.Generator,
        wide: bool,
    ) -> None:
        self._density, self._method, self._settings, self._wide = density, method, settings, wide
        self._generator, self._shared, self._trainers = generator, shared, dict[bool, Trainer]()
        cost = density.cost
        affordable = _SCREENING * cost.spare_draws / (_USUAL_ITERATIONS * (2 * cost.newton_step + 8 * cost.free_draws))
        least = max(_LEAST_COHORT, _COHORT_FOR_EACH * len(density.coordinates.free))
        self._landscape = Landscape(density, max(min(int(affordable), _MOST_COHORT), least))

    def _trainer(self, screening: bool) -> Trainer:
        if screening not in self._trainers:
            settings = SAEM(smooth=0) if screening else self._settings or SAEM()
            cohort = self._landscape.subjects if screening else None
            self._trainers[screening] = Trainer(self._density, settings, self._generator, cohort)
        return self._trainers[screening]

    def begin(self) -> State:
        density = self._density
        modes = None if self._settings else density.zeros(density.size, density.dimension)
        return State((Start(density.coordinates.start, modes, budget=math.inf),))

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
        if not best.position.finished:
            return _with(state, number, self._stepped(best))
        if best.estimate is None and math.isfinite(best.loglik):
            return self._tested(state, number)
        return state._replace(finished=True)

    def best(self, state: State) -> int:
        return choose(self._density.coordinates, state.candidates)

    def so_far(self, state: State) -> Estimate:
        """The best values, for a search that is cut short."""
        density, failure = self._density, "it was interrupted"
        if best := state.candidates[self.best(state)] if state.candidates else state.climbing:
            estimate = self._method.interim(best.climb)
            if estimate is None:
                return Estimate.unfinished(density, best.path, best.position.modes, failure)
            failure += f", and {estimate.failure}" * bool(estimate.failure)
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
            return "SAEM", _USUAL_ITERATIONS if left is None else left + 3
        remaining = (state.climbing or state.candidates[self.best(state)]).position.remaining
        return self._method.name + (f": {remaining:.2f} SE to go" if math.isfinite(remaining) else ""), None

    # Exploring

    def _started(self, state: State, start: Start) -> State:
        density, first = self._density, not state.tried
        if not self._affords(state, start):
            return state._replace(forgone=state.forgone + 1)
        state, theta = state._replace(tried=state.tried + 1), start.theta
        if theta is None:
            theta = starts.scattered(density, self._centre(state), self._landscape.subjects, self._shared, start.far)
        before = () if first else (density.coordinates.start,)
        if start.modes is not None:
            return self._begun(state, before, theta, start.modes)
        if first and self._wide:
            plausible = starts.plausible(density, theta, self._landscape.subjects)
            begun = self._trainer(False).begin(plausible)._replace(path=(theta,))
            return state._replace(trial=Trial(begun, screening=False))
        return state._replace(trial=Trial(self._trainer(not first).begin(theta), not first, before))

    def _affords(self, state: State, start: Start) -> bool:
        if start.budget == math.inf:
            return True
        cost = _USUAL_ITERATIONS * self._trainer(True).cost()
        if start.theta is None and _FEWEST_AT_RANDOM * cost > _USUAL_BUDGET and self._settled(state):
            return False
        return state.spent + cost < max(start.budget, state.budget)

    def _settled(self, state: State) -> bool:
        return state.candidates[self.best(state)].settled

    def _centre(self, state: State) -> Tensor:
        """Of a random start: by turns the user's, and the same with the best typical values where those are regular."""
        coordinates, best = self._density.coordinates, state.candidates[self.best(state)]
        if state.tried % 2 or not best.settled:
            return coordinates.start
        problems = best.estimate.problems if best.estimate else {}
        regular = coordinates.index([each for each in coordinates.positions("typical") if each not in problems])
        return coordinates.start.index_copy(0, regular, best.position.theta[regular])

    def _iterated(self, state: State, trial: Trial) -> State:
        trainer, now = self._trainer(trial.screening), trial.state
        if trainer.remaining(now) != 0 and not (trial.screening and now.iteration >= _MOST_ITERATIONS):
            spent = state.spent + (trainer.cost() if state.candidates else 0.0)
            return state._replace(trial=trial._replace(state=trainer.step(now)), spent=spent)

        state, modes, path = state._replace(trial=None), now.subjects.modes[:, 0], trial.before + now.path
        if trial.screening:
            state, promising = self._judged(state, self._landscape.spot(now.theta, modes))
            if not promising:
                return state
            if self._landscape.subjects is not None or self._settings not in (None, SAEM()):
                return state._replace(trial=Trial(self._trainer(False).begin(now.theta), False, path[:-1]))
        elif state.candidates and self._far_below(state, now.heights[-1]):
            return state
        return self._begun(state, path[:-1], now.theta, modes)

    def _far_below(self, state: State, height: float) -> bool:
        """For Laplace's approximation on all the subjects."""
        margin = _MARGIN + _MARGIN_FOR_EACH * self._density.n_subjects
        return math.isfinite(height) and height < state.candidates[self.best(state)].loglik - margin

    def _spotted(self, candidate: Candidate) -> tuple[Candidate, Spot]:
        spot = candidate.spot
        if spot is None:
            spot = self._landscape.spot(candidate.position.theta, self._landscape.own(candidate.position.modes))
        return candidate._replace(spot=spot), spot

    def _judged(self, state: State, spot: Spot) -> tuple[State, bool]:
        """Whether SAEM has ended on a new hill that might be the highest."""
        landscape, density = self._landscape, self._density
        candidates, spots = zip(*map(self._spotted, state.candidates))
        state = state._replace(candidates=candidates)
        if not spot.height > spots[self.best(state)].height - _MARGIN - _MARGIN_FOR_EACH * landscape.count:
            return state, False
        # Values that were fitted to the cohort alone suit it better, by about half their number.
        slack = _SAME_HEIGHT + len(spot.theta) * (1 - landscape.count / density.n_subjects)
        known = [each for candidate, each in zip(candidates, spots) if candidate.settled]
        return state, all(spot.height > each.height + slack or landscape.valley_between(spot, each) for each in known)

    def _begun(self, state: State, approach: tuple[Tensor, ...], theta: Tensor, modes: Tensor) -> State:
        climb = self._method.begin(theta, modes)
        return state._replace(climbing=Candidate(approach, climb, self._method.position(climb)))

    def _stepped(self, candidate: Candidate) -> Candidate:
        climb = self._method.step(candidate.climb)
        position, heights = self._method.position(climb), (*candidate.heights, candidate.loglik)
        closest = min(candidate.closest, position.remaining)
        return candidate._replace(climb=climb, position=position, heights=heights, closest=closest, spot=None)

    def _climbed(self, state: State, climbing: Candidate) -> State:
        steps, hopeless = len(climbing.heights), False
        if state.candidates and steps > _TREND:
            hopeless = _outlook(climbing) < state.candidates[self.best(state)].loglik - CLEARLY_HIGHER
        spent = state.spent + (climbing.position.spent if state.candidates else 0.0)
        unaffordable = spent > 2 * state.budget and steps > _TREND
        if not (climbing.settled or climbing.position.finished or steps >= _PATIENCE or hopeless or unaffordable):
            return state._replace(climbing=self._stepped(climbing))
        return self._entered(state._replace(climbing=None, spent=spent), climbing)

    def _waiting(self, state: State, best: Candidate) -> int | None:
        """A climb that ran out of patience not far below the best, and is still rising fast enough to pass it."""
        for number, each in enumerate(state.candidates):
            paused = len(each.heights) >= _PATIENCE and not (each is best or each.settled or each.position.finished)
            if paused and each.position.spent < state.budget and _outlook(each) > best.loglik:
                return number
        return None

    # Keeping the best

    def _same_hill(self, known: Candidate, new: Candidate) -> bool:
        if not math.isfinite(known.loglik + new.loglik):
            return False
        if _equal(known, new) and not are_twins(self._density.coordinates, known, new):
            return True  # A straight line would leave a curved ridge.
        return not self._landscape.valley_between(self._spotted(known)[1], self._spotted(new)[1])

    def _entered(self, state: State, new: Candidate) -> State:
        """With a climb that has come to rest among the candidates, and the starts that it suggests on the agenda."""
        if not state.candidates:
            state = state._replace(candidates=(new,))
            if not self._wide:
                return state
            return self._with_twins(state._replace(agenda=self._usual_starts(new)), 0)
        before = state.candidates[self.best(state)]
        number = next((n for n, known in enumerate(state.candidates) if self._same_hill(known, new)), None)
        if number is None:
            state, number = state._replace(candidates=(*state.candidates, new)), len(state.candidates)
        elif new.merit > state.candidates[number].merit + _tolerance(state.candidates[number], new):
            state = _with(state, number, new)
        else:
            return state
        if new.loglik > before.loglik + CLEARLY_HIGHER:
            state = state._replace(agenda=state.agenda + (Start(),) * _AFTER_A_SURPRISE, budget=_TROUBLED_BUDGET)
        return self._with_twins(state, number) if new.loglik > before.loglik - CLEARLY_HIGHER else state

    def _usual_starts(self, first: Candidate) -> tuple[Start, ...]:
        count = starts.usual_count(self._density)
        if first.settled and not count and self._settings is not None:
            return ()
        return (*self._rescaled(essential=not math.isfinite(first.loglik)), *[Start()] * count)

    def _rescaled(self, essential: bool) -> list[Start]:
        """The user's start with residual SDs that suit the data, unless SAEM has already run from just there."""
        density, start = self._density, self._density.coordinates.start
        theta = starts.on_the_datas_scale(density, start, self._landscape.subjects)
        if self._settings is not None and torch.equal(theta, start):
            return []
        return [Start(theta, budget=math.inf if essential else 0.0)]

    def _with_twins(self, state: State, number: int) -> State:
        """Those of this candidate's twins that are new, and might be chosen, come first on the agenda."""
        density, coordinates, candidate = self._density, self._density.coordinates, state.candidates[number]
        theta, positions = candidate.position.theta, coordinates.index(coordinates.positions("typical"))
        twins = find_twins(density, theta) if math.isfinite(candidate.loglik) else ()
        candidate, agenda = candidate._replace(twins=twins), []
        settled = [each.position.theta for each in state.candidates if each.settled]
        for twin in twins:
            if any(is_beside(coordinates, known, candidate, twin) for known in settled):
                continue
            loss = widening(density, theta, candidate.position.modes, twin)
            further = distance_from_start(coordinates, theta, twin.shift) > distance_from_start(coordinates, theta)
            if not (further and loss > max(_WIDER, CLEARLY_HIGHER / density.n_subjects)):
                agenda.append(
                    Start(coordinates.canonical(theta).index_add(0, positions, twin.shift), budget=_TROUBLED_BUDGET)
                )
        return _with(state, number, candidate)._replace(agenda=(*agenda, *state.agenda))

    # Testing it

    def _tested(self, state: State, number: int) -> State:
        density, coordinates, landscape = self._density, self._density.coordinates, self._landscape
        best = state.candidates[number]
        estimate = self._method.conclude(best.climb)
        if not self._wide:
            return _with(state, number, best._replace(estimate=estimate))
        estimate = plateaus.with_unbounded(landscape, coordinates, estimate, landscape.own(best.position.modes))
        best = best._replace(estimate=estimate)
        if not (estimate.failure or estimate.problems):
            return _with(state, number, best)

        agenda = []
        best, spot = self._spotted(best)
        estimate, higher = plateaus.walked(landscape, coordinates, estimate, spot)
        if higher is not None and state.tests >= _MOST_TESTS:
            estimate, higher = plateaus.stranded(coordinates, estimate, higher - spot.theta), None
        estimate = plateaus.with_collapse(density, estimate)
        best = best._replace(estimate=estimate)
        if higher is not None:
            modes = density.carry(estimate.theta, higher, best.position.modes[:, None])[0][:, 0]
            agenda.append(Start(higher, modes, budget=math.inf))
        if not state.tests or (estimate.failure.startswith(plateaus.PLATEAU) and state.tests < _MOST_TESTS):
            # Far from their maximum, NONMEM's objectives have spikes and cliffs. SAEM can get past them.
            if estimate.failure or state.tried == 1:
                agenda += self._rescaled(essential=bool(estimate.failure) and self._settings is None)
            only_variances = not estimate.failure and all(
                coordinates.free[each].is_variance for each in estimate.problems
            )
            agenda += [Start()] * _AFTER_A_SURPRISE if only_variances else [Start(far=True), Start()] * _AFTER_TROUBLE
        state = state._replace(agenda=tuple(agenda), budget=_TROUBLED_BUDGET, tests=state.tests + 1)
        return _with(state, number, best)


def _with(state: State, number: int, candidate: Candidate) -> State:
    return state._replace(candidates=(*state.candidates[:number], candidate, *state.candidates[number + 1 :]))


def _outlook(climbing: Candidate) -> float:
    """The most that it can be expected to reach."""
    return climbing.loglik + _OUTLOOK * max(climbing.loglik - climbing.heights[-_TREND], 0.0)


def _tolerance(one: Candidate, other: Candidate) -> float:
    return _EQUAL + _SIGNIFICANT * math.hypot(one.position.loglik_se, other.position.loglik_se)


def _equal(one: Candidate, other: Candidate) -> bool:
    return abs(one.loglik - other.loglik) < _tolerance(one, other)
