"""Forward inclusion, then backward elimination (Jonsson and Karlsson 1998), with only the likely winners refitted."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._density.mixture_density import AnyModelDensity
from .._model.model import Model, individual_parameters
from .._results.compare import chi_square_tail
from .._results.summary import problems_by_name
from .candidates import Candidate, collinear, with_terms, without_terms
from .climbing import Footing, glance, height, likelihood_at, measure, refit
from .family import Family
from .jobs import Jobs
from .screening import Screened, carried_over, screened

Terms = tuple[int, ...]  # The candidates in a model, by their numbers, in order.

_DECISIVE = 4.0  # Monte Carlo errors, by which a step must be decided.
_ERRORS = (0.02, 0.005, 0.0015)  # Of a log likelihood, tried in turn while it is not.


class Refit(NamedTuple):
    estimates: np.ndarray
    height: float
    height_se: float
    failure: str
    problems: dict[str, str]


class Tried(NamedTuple):
    """A row of the steps."""

    step: int
    phase: str
    parameter: str
    term: str
    df: int
    change: float  # In -2LL, from the model before the step to that with or without the term.
    error: float
    p: float
    how: str
    chosen: bool = False
    note: str = ""


class Rule(NamedTuple):
    forward: float
    backward: float
    criterion: str


class _Place(NamedTuple):
    """The model that a step begins from."""

    terms: Terms
    model: Model
    density: AnyModelDensity
    footing: Footing
    refit: Refit


def _critical(p: float, df: int) -> float:
    low, high = 0.0, 2000.0 + 10 * df
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if chi_square_tail(middle, df) > p else (low, middle)
    return high


class Stepwise:
    """`tried` and `place` are kept up to date, for a search that is cut short."""

    def __init__(self, family: Family, jobs: Jobs, candidates: list[Candidate], rule: Rule) -> None:
        self._family, self._jobs, self._candidates, self._rule = family, jobs, candidates, rule
        self.tried: list[Tried] = []
        summary, density, theta = family.fit._summary, family.density, family.footing.theta
        base = Refit(summary.history[-1], summary.loglik + density.prior(theta), summary.loglik_se, "", summary.problems)
        self.place = _Place((), family.fit._origin.model, density, family.footing, base)
        self._step, self._refits = 0, {self.place.terms: base}
        self._models = {self.place.terms: self.place.model}  # At any values.

    def _row(self, phase: str, number: int, change: float, error: float, how: str, note: str = "") -> Tried:
        candidate = self._candidates[number]
        df = len(candidate.coefficients)
        p = chi_square_tail(change if phase == "backward" else -change, df) if math.isfinite(change) else math.nan
        return Tried(self._step, phase, candidate.parameter, candidate.text, df, change, error, p, how, note=note)

    # Judging

    def _threshold(self, number: int, phase: str) -> float:
        """The fall in -2LL that a candidate must bring."""
        candidate, summary = self._candidates[number], self._family.fit._summary
        if self._rule.criterion == "lrt":
            return _critical(getattr(self._rule, phase), len(candidate.coefficients))
        owner = individual_parameters(self.place.model).get(candidate.parameter)
        count = summary.n_observations if owner is not None and not owner.omega else summary.n_subjects
        return len(candidate.coefficients) * math.log(count)

    def _worth(self, number: int, fall: float) -> float:
        """By which candidates are ranked: how far the criterion falls, or Wilson and Hilferty's score of the p-value."""
        if self._rule.criterion != "lrt":
            return fall - self._threshold(number, "forward")
        df = len(self._candidates[number].coefficients)
        p = chi_square_tail(fall, df)
        return -math.log(p) if p > 1e-300 else (fall - (df - 2) * math.log(fall)) / 2 if fall < math.inf else fall

    # Refitting

    def _at_values(self, terms: Terms) -> tuple[Model, AnyModelDensity]:
        model = self._family.densities(self._models[terms])[1].coordinates.holding(self._refits[terms].estimates.tolist())
        return model, self._family.densities(model)[1]

    def _neighbours(self, numbers: Iterable[int], known: Footing, old: AnyModelDensity) -> dict[int, Terms]:
        """Refit the place's model with each of these candidates added, or taken out if it has it."""
        family, place = self._family, self.place
        wanted = {number: tuple(sorted({*place.terms} ^ {number})) for number in numbers}
        new = {terms: number for number, terms in wanted.items() if terms not in self._refits}
        for terms, number in new.items():
            candidate = self._candidates[number]
            adding = number in terms
            self._models[terms] = with_terms(place.model, [candidate]) if adding else without_terms(place.model, candidate)

        def work(terms: Terms) -> Refit:
            density, generator = family.densities(self._models[terms])[1], family.generator(*terms)
            if new[terms] in terms:
                footing = carried_over(known, old, density)
            else:  # Nothing is known of the scores there.
                footing = carried_over(known, old, density)._replace(sampler=None, theta=density.coordinates.start)
                footing = footing._replace(each_score=0 * footing.each_score)
            estimate = refit(density, family.method, footing, generator).estimate
            values, problems = density.coordinates.natural(estimate.theta).numpy(), problems_by_name(density.coordinates, estimate)
            return Refit(values, height(density, estimate), estimate.loglik_se, estimate.failure, problems)

        self._refits |= dict(zip(new, self._jobs.map(work, list(new), f"covariates, step {self._step}")))
        return wanted

    def _sharpen(self, models: list[Terms], se: float) -> None:
        """With more points for their likelihoods."""
        family = self._family

        def work(key: tuple[Terms, float]) -> tuple[float, float]:
            density = self._at_values(key[0])[1]
            theta, generator = density.coordinates.start, family.generator(*key[0], round(1 / se))
            known = self.place.footing._replace(sampler=None)
            loglik, error = likelihood_at(density, family.method, known, theta, generator, se)
            return loglik + density.prior(theta), error

        keys = [(terms, se) for terms in models if self._refits[terms].height_se > se]
        for (terms, _), (value, error) in zip(keys, self._jobs.map(work, keys, f"covariates, step {self._step}")):
            self._refits[terms] = self._refits[terms]._replace(height=value, height_se=error)

    def _fall(self, number: int, terms: Terms) -> tuple[float, float]:
        """In -2LL, that a candidate brings, between the place and this neighbour; and its Monte Carlo error."""
        here, there = self._refits[self.place.terms], self._refits[terms]
        fall = 2 * (there.height - here.height) * (1 if number in terms else -1)
        return fall, 2 * math.hypot(here.height_se, there.height_se)

    def _decided(self, neighbours: dict[int, Terms], phase: str) -> tuple[int | None, bool]:
        """The candidate to add or take out, if any; and whether Monte Carlo error could still have decided that."""
        sign = 1 if phase == "forward" else -1
        usable = {number: terms for number, terms in neighbours.items() if not self._refits[terms].failure}
        for se in (*_ERRORS, None):
            falls = {number: self._fall(number, terms) for number, terms in usable.items()}

            def winner(shifts: dict[int, float], falls: dict[int, tuple[float, float]] = falls) -> int | None:
                shifted = {number: fall + shifts.get(number, 0) * _DECISIVE * error for number, (fall, error) in falls.items()}
                passing = [number for number, fall in shifted.items() if sign * (fall - self._threshold(number, phase)) > 0]
                return max(passing, key=lambda number: sign * self._worth(number, shifted[number]), default=None)

            best = winner({})
            close = [number for number in falls if any(winner({number: side}) != best for side in (-1, 1))]
            if not close or se is None:
                break
            self._sharpen([self.place.terms, *(usable[number] for number in {*close, best} if number is not None)], se)
        return best, bool(close)

    def _moved_to(self, terms: Terms) -> None:
        model, density = self._at_values(terms)
        footing = measure(density, self._family.method, self.place.footing.modes, self._family.generator(*terms, 1))
        self.place = _Place(terms, model, density, footing, self._refits[terms])

    def _taken(self, neighbours: dict[int, Terms], phase: str) -> bool:
        """Record the refits, and move to the winner if there is one."""
        best, undecided = self._decided(neighbours, phase)
        for number, terms in neighbours.items():
            (fall, error), failure = self._fall(number, terms), self._refits[terms].failure
            note = f"It did not converge: {failure}." if failure else ""
            note = note or "Monte Carlo error could have decided this step." * undecided
            row = self._row(phase, number, -fall if phase == "forward" else fall, error, "refitted", note)
            self.tried.append(row._replace(chosen=number == best))
        if best is not None:
            self._moved_to(neighbours[best])
        return best is not None

    # Steps

    def _open_candidates(self) -> list[int]:
        """Those that can be added to the place. The others get a row the first time."""
        found, records = [], self._family.fit._origin.records
        skipped = {(row.parameter, row.term) for row in self.tried if row.how == "skipped"}
        for number, candidate in enumerate(self._candidates):
            if number in self.place.terms or (candidate.parameter, candidate.text) in skipped:
                continue
            if reason := candidate.unusable or collinear(candidate, self.place.model, records):
                self.tried.append(self._row("forward", number, math.nan, math.nan, "skipped", reason))
            else:
                found.append(number)
        return found

    def _might_win(self, screens: dict[int, Screened], neighbours: dict[int, Terms]) -> list[int]:
        falls = {number: self._fall(number, terms)[0] for number, terms in neighbours.items() if not self._refits[terms].failure}
        # If a refit has beaten its screen, the screen is trusted that much less.
        doubt = max([1.0, *(2 * fall / screens[number].most for number, fall in falls.items() if fall > screens[number].most)])
        passing = [self._worth(n, fall) for n, fall in falls.items() if fall > self._threshold(n, "forward")]
        mosts = {number: doubt * each.most for number, each in screens.items() if number not in neighbours}
        hopeful = [n for n, most in mosts.items() if most > self._threshold(n, "forward")]
        hopeful = [n for n in hopeful if self._worth(n, mosts[n]) > max(passing, default=-math.inf)]
        if neighbours:
            return hopeful
        return sorted(hopeful, key=lambda n: -self._worth(n, float(np.nan_to_num(screens[n].statistic, nan=math.inf, posinf=math.inf))))[:1]

    def _forward(self) -> bool:
        family, place, numbers = self._family, self.place, self._open_candidates()
        if not numbers:
            return False
        candidates = [self._candidates[number] for number in numbers]
        whole = family.densities(with_terms(place.model, candidates))[1]
        known = glance(whole, family.method, carried_over(place.footing, place.density, whole), family.generator(*place.terms, 2))
        present = [entry.name for entry in place.density.coordinates.free]
        screens = dict(zip(numbers, screened(whole, known, present, candidates, place.refit.problems)))
        neighbours: dict[int, Terms] = {}
        while hopeful := self._might_win(screens, neighbours):
            neighbours |= self._neighbours(hopeful, known, whole)
        for number in (number for number in numbers if number not in neighbours):
            self.tried.append(self._row("forward", number, -screens[number].statistic, math.nan, "screened"))
        return self._taken(neighbours, "forward")

    def _backward(self) -> bool:
        place = self.place
        return self._taken(self._neighbours(place.terms, place.footing, place.density), "backward")

    def run(self) -> None:
        for step in (self._forward, self._backward):
            while step == self._forward or self.place.terms:
                self._step += 1
                if not step():
                    break
