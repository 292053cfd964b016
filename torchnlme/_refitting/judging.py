"""Which candidate wins a step of the covariate search."""

import functools
import math
from typing import NamedTuple

from .._results.compare import chi_square_tail
from .candidates import Candidate
from .screening import Screened

_DECISIVE = 4.0  # Monte Carlo errors, by which a step must be decided.
_UNDERFLOW = 1e-300


class Rule(NamedTuple):
    forward: float
    backward: float
    criterion: str


class Fall(NamedTuple):
    """In -2LL, from the model without a candidate to that with it."""

    size: float
    error: float


@functools.cache
def _critical(p: float, df: int) -> float:
    low, high = 0.0, 2000.0 + 10 * df
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if chi_square_tail(middle, df) > p else (low, middle)
    return high


class Judge:
    """Candidates go by their numbers. `counts` has for each the sample size at which BICc prices it."""

    def __init__(self, rule: Rule, candidates: list[Candidate], counts: list[int]) -> None:
        self._rule, self._counts, self._dfs = rule, counts, [len(each.coefficients) for each in candidates]

    def _threshold(self, number: int, phase: str) -> float:
        """The fall that a candidate must bring."""
        if self._rule.criterion == "lrt":
            return _critical(getattr(self._rule, phase), self._dfs[number])
        return self._dfs[number] * math.log(self._counts[number])

    def _worth(self, number: int, fall: float) -> float:
        """By which candidates are ranked: the fall in BICc, or minus the log of the p-value."""
        if self._rule.criterion != "lrt" or fall == math.inf:
            return fall - self._threshold(number, "forward")
        half = self._dfs[number] / 2
        if (p := chi_square_tail(fall, self._dfs[number])) > _UNDERFLOW:
            return -math.log(p)
        return fall / 2 - (half - 1) * math.log(fall / 2) + math.lgamma(half)

    def _winner(self, falls: dict[int, float], phase: str) -> int | None:
        sign = 1 if phase == "forward" else -1
        passing = [number for number, fall in falls.items() if sign * (fall - self._threshold(number, phase)) > 0]
        return max(passing, key=lambda number: sign * self._worth(number, falls[number]), default=None)

    def verdict(self, falls: dict[int, Fall], phase: str) -> tuple[int | None, list[int]]:
        """The candidate to add or take out, if any; and those whose Monte Carlo error could change that."""
        sizes = {number: fall.size for number, fall in falls.items()}
        best = self._winner(sizes, phase)

        def could_change_it(number: int) -> bool:
            size, error = falls[number]
            others = (sizes | {number: size + side * _DECISIVE * error} for side in (-1, 1))
            return any(self._winner(each, phase) != best for each in others)

        return best, [number for number in falls if could_change_it(number)]

    def hopeful(self, screens: dict[int, Screened], falls: dict[int, Fall]) -> list[int]:
        """Those of these candidates that might beat the `falls` of the refits so far, the likeliest first."""
        sizes = {number: fall.size for number, fall in falls.items()}
        # If a refit has beaten its screen, every screen is trusted that much less.
        doubt = max([1.0, *(2 * size / screens[n].most for n, size in sizes.items() if size > screens[n].most)])
        mosts = {number: doubt * each.most for number, each in screens.items() if number not in sizes}
        found = [number for number, most in mosts.items() if self._winner(sizes | {number: most}, "forward") == number]
        return sorted(found, key=lambda number: -self._worth(number, mosts[number]))
