"""What the search tells the user beside the estimates: the other maxima, and what it left untried."""

from dataclasses import replace

from .._density.coordinates import Coordinates
from .._density.density import Density
from .._errors import listed
from .candidates import CLEARLY_HIGHER, Candidate, are_twins
from .estimate import Estimate, Maximum
from .plateaus import has_collapsed
from .search import State

_NAMED = 3  # The estimates that a sentence about a rival quotes.
_LESS_TELLING = 0.3  # The weight of a difference in anything but a typical value.


def _differences(coordinates: Coordinates, best: Candidate, rival: Candidate) -> str:
    """The rival's estimates that differ most, relatively, from the best's; typical values before others."""
    here, there = (coordinates.natural(each.position.theta).tolist() for each in (best, rival))

    def weight(number: int) -> float:
        gap = abs(here[number] - there[number]) / (abs(here[number]) + abs(there[number]) + 1e-300)
        return gap * (1.0 if coordinates.entries[number].kind == "typical" else _LESS_TELLING)

    named = sorted(sorted(coordinates.free_positions, key=weight)[-_NAMED:])
    return listed(f"{coordinates.entries[number].name} = {there[number]:.3g}" for number in named)


def _about_rival(coordinates: Coordinates, best: Candidate, rival: Candidate, measure: str) -> str:
    gap = rival.height - best.height
    sentence = (
        f"Another maximum, with {_differences(coordinates, best, rival)}, is about {abs(gap):.1f} "
        f"{'higher' if gap > 0 else 'lower'} in {measure}."
    )
    if are_twins(coordinates, best, rival):
        sentence += " It gives the same typical curves with parameters in swapped roles, so the start decided."
    return f"{sentence} See fit.maxima."


def _with_poles(density: Density, estimate: Estimate) -> Estimate:
    """Where a prior is infinite and the likelihood is not zero, the posterior has no highest point."""
    for name, end, reached in density.prior.poles(estimate.theta):
        problem = f"the prior of {name} rises without limit towards {end:g}"
        if reached:
            remedy = "Give it a prior that is finite there, or draw from the posterior with to_pyro"
            return replace(estimate, failure=f"{problem}, and has drawn it there: the posterior has no mode. {remedy}")
        estimate = replace(estimate, notes=(*estimate.notes, f"This mode may be only a local one, since {problem}."))
    return estimate


def with_findings(density: Density, estimate: Estimate, best: Candidate, state: State) -> Estimate:
    estimate = _with_poles(density, estimate)
    coordinates, first, notes = density.coordinates, state.candidates[0], []
    measure = "log posterior" if density.prior else "log likelihood"
    others = (each for each in state.candidates if each is not best and each.settled)
    rivals = sorted(
        (each for each in others if not has_collapsed(density, each.position.theta)), key=lambda c: -c.height
    )
    if rivals and rivals[0].height > best.height - CLEARLY_HIGHER:
        notes.append(_about_rival(coordinates, best, rivals[0], measure))
    if any(each is first for each in rivals) and first.height < best.height - CLEARLY_HIGHER:
        roles = ", with parameters in swapped roles" if are_twins(coordinates, best, first) else ""
        gap = best.height - first.height
        notes.append(f"The start led to a maximum {gap:.1f} lower in {measure}{roles}. See fit.maxima.")
    if state.skipped and state.tried == 1:
        notes.append("No other start was tried, as the model is slow to run. A fit from other values would check this.")
    maxima = tuple(Maximum(each.height - density.prior(each.position.theta), each.position.theta) for each in rivals)
    return replace(estimate, path=best.path, rivals=maxima, notes=(*estimate.notes, *notes))
