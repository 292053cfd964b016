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
from .judging import Fall, Judge, Rule
from .screening import carried_over, screened

Terms = tuple[int, ...]  # The candidates in a model, by their numbers, in order.

_ERRORS = (0.02, 0.005, 0.0015)  # Of a log likelihood: aimed at in turn, while Monte Carlo error could decide a step.
_UNDECIDED = "Monte Carlo error could have decided its step."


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
    change: float  # In -2LL, if the step were taken.
    error: float
    p: float
    how: str
    chosen: bool
    note: str


class Place(NamedTuple):
    """The model that a step begins from. Its **neighbours** have one candidate more, or one less."""

    terms: Terms
    model: Model
    density: AnyModelDensity
    footing: Footing

    def neighbour(self, number: int) -> Terms:
        return tuple(sorted({*self.terms} ^ {number}))


class Stepwise:
    """`tried`, `place` and `refits` are kept up to date, for a search that is cut short."""

    def __init__(self, family: Family, jobs: Jobs, candidates: list[Candidate], rule: Rule) -> None:
        self._family, self._jobs, self._candidates, self._step = family, jobs, candidates, 0
        summary, model, density = family.fit._summary, family.fit._origin.model, family.density
        shared = {name for name, declared in individual_parameters(model).items() if not declared.omega}
        counts = [summary.n_observations if each.parameter in shared else summary.n_subjects for each in candidates]
        self._judge, self.tried = Judge(rule, candidates, counts), list[Tried]()
        self.place = Place((), model, density, family.footing)
        top = summary.loglik + density.prior(family.footing.theta)
        self.refits = {self.place.terms: Refit(summary.history[-1], top, summary.loglik_se, "", summary.problems)}
        self._models = {self.place.terms: model}  # At the values from which they were refitted.

    def _record(self, number: int, fall: Fall, how: str, note: str = "", chosen: bool = False) -> None:
        candidate, adding = self._candidates[number], number not in self.place.terms
        df, phase = len(candidate.coefficients), "forward" if adding else "backward"
        p = chi_square_tail(fall.size, df) if math.isfinite(fall.size) else math.nan
        numbers = df, -fall.size if adding else fall.size, fall.error, p
        self.tried.append(Tried(self._step, phase, candidate.parameter, candidate.text, *numbers, how, chosen, note))

    # Refitting

    def _at_estimates(self, terms: Terms) -> tuple[Model, AnyModelDensity]:
        coordinates = self._family.densities(self._models[terms])[1].coordinates
        model = coordinates.holding(self.refits[terms].estimates.tolist())
        return model, self._family.densities(model)[1]

    def _refit(self, terms: Terms, known: Footing, old: AnyModelDensity) -> Refit:
        family = self._family
        density = family.densities(self._models[terms])[1]
        footing, start = carried_over(known, old, density), None
        if len(terms) < len(self.place.terms):  # Without a coefficient, what was known no longer holds.
            start = density.coordinates.start
            footing = footing._replace(theta=start, sampler=None)
        estimate = refit(density, family.method, footing, family.generator(*terms), start).estimate
        return Refit(
            estimates=density.coordinates.natural(estimate.theta).numpy(),
            height=height(density, estimate),
            height_se=estimate.loglik_se,
            failure=estimate.failure,
            problems=problems_by_name(density.coordinates, estimate),
        )

    def _refit_neighbours(self, numbers: Iterable[int], known: Footing, old: AnyModelDensity) -> None:
        place = self.place
        new = {place.neighbour(number): number for number in numbers if place.neighbour(number) not in self.refits}
        for terms, number in new.items():
            change = with_terms if number in terms else without_terms
            self._models[terms] = change(place.model, [self._candidates[number]])
        results = self._jobs.map(lambda terms: self._refit(terms, known, old), list(new), f"step {self._step}")
        self.refits |= dict(zip(new, results))

    def _sharpen(self, models: list[Terms], se: float) -> None:
        """With more points for their likelihoods."""
        family, known = self._family, self.place.footing._replace(sampler=None)

        def work(key: tuple[Terms, float]) -> tuple[float, float]:
            density, generator = self._at_estimates(key[0])[1], family.generator(*key[0], round(1 / se))
            loglik, error = likelihood_at(density, family.method, known, density.coordinates.start, generator, se)
            return loglik + density.prior(density.coordinates.start), error

        keys = [(terms, se) for terms in dict.fromkeys(models) if self.refits[terms].height_se > se]
        for (terms, _), (value, error) in zip(keys, self._jobs.map(work, keys, f"step {self._step}")):
            self.refits[terms] = self.refits[terms]._replace(height=value, height_se=error)

    def _fall(self, number: int) -> Fall:
        here, there = self.refits[self.place.terms], self.refits[self.place.neighbour(number)]
        size = 2 * (there.height - here.height) * (-1 if number in self.place.terms else 1)
        return Fall(size, 2 * math.hypot(here.height_se, there.height_se))

    def _falls(self, numbers: Iterable[int]) -> dict[int, Fall]:
        """A refit that has failed can win no step."""
        return {n: self._fall(n) for n in numbers if not self.refits[self.place.neighbour(n)].failure}

    # Steps

    def _taken(self, refitted: list[int], phase: str) -> bool:
        """Move to the winner, if there is one."""
        family, place = self._family, self.place
        best, close = self._judge.verdict(self._falls(refitted), phase)
        for se in _ERRORS:
            if close:
                self._sharpen([place.terms, *map(place.neighbour, close if best is None else [best, *close])], se)
                best, close = self._judge.verdict(self._falls(refitted), phase)
        for number in refitted:
            failure = self.refits[place.neighbour(number)].failure
            note = f"Its refit did not converge: {failure}." if failure else _UNDECIDED * (number in close)
            self._record(number, self._fall(number), "refitted", note, chosen=number == best)
        if best is None:
            return False
        terms = place.neighbour(best)
        model, density = self._at_estimates(terms)
        footing = measure(density, family.method, place.footing.modes, family.generator(*terms, 0))
        self.place = Place(terms, model, density, footing)
        return True

    def _open_candidates(self) -> list[int]:
        """Those that can be added. Each of the others gets one row."""
        found, records = [], self._family.fit._origin.records
        skipped = {(row.parameter, row.term) for row in self.tried if row.how == "skipped"}
        for number, candidate in enumerate(self._candidates):
            if number in self.place.terms or (candidate.parameter, candidate.text) in skipped:
                continue
            if reason := candidate.unusable or collinear(candidate, self.place.model, records):
                self._record(number, Fall(math.nan, math.nan), "skipped", reason)
            else:
                found.append(number)
        return found

    def _forward(self) -> bool:
        self._step += 1
        family, place, numbers = self._family, self.place, self._open_candidates()
        if not numbers:
            return False
        candidates = [self._candidates[number] for number in numbers]
        whole = family.densities(with_terms(place.model, candidates))[1]
        known = carried_over(place.footing, place.density, whole)
        known = glance(whole, family.method, known, family.generator(*place.terms, 0, 0))
        problems, refitted = self.refits[place.terms].problems, list[int]()
        screens = dict(zip(numbers, screened(whole, known, place.density, candidates, problems)))
        while hopeful := [n for n in self._judge.hopeful(screens, self._falls(refitted)) if n not in refitted]:
            # The likeliest goes first and alone, since it sets the mark that the others must be able to beat.
            wave = hopeful if refitted else hopeful[:1]
            self._refit_neighbours(wave, known, whole)
            refitted += wave
        for number in (number for number in numbers if number not in refitted):
            self._record(number, Fall(screens[number].statistic, math.nan), "screened")
        return self._taken(refitted, "forward")

    def _backward(self) -> bool:
        """The terms are few, so all are refitted."""
        self._step += 1
        self._refit_neighbours(self.place.terms, self.place.footing, self.place.density)
        return self._taken(list(self.place.terms), "backward")

    def run(self) -> None:
        while self._forward():
            pass
        while self.place.terms and self._backward():
            pass
