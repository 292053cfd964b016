"""A stream's priors as the entries of a `priors` mapping."""

import numpy as np

from .layout import Layout
from .printing import literal
from .priors import BlockPrior
from .problem import Problem


def _tensor(values: np.ndarray) -> str:
    return f"torch.tensor({values.tolist()!r}, dtype=torch.float64)"


def _on_thetas(problem: Problem, layout: Layout) -> list[str]:
    """The normal prior of the free THETAs, given those that are fixed."""
    priors, thetas = problem.priors, problem.parameters.thetas
    free = [k for k in range(len(priors.means)) if not thetas[k].fixed]
    held = [k for k in range(len(priors.means)) if thetas[k].fixed]
    weights = priors.covariance[np.ix_(free, held)] @ np.linalg.pinv(priors.covariance[np.ix_(held, held)])
    means = priors.means[free] + weights @ (np.array([thetas[k].value for k in held]) - priors.means[held])
    covariance = priors.covariance[np.ix_(free, free)] - weights @ priors.covariance[np.ix_(held, free)]
    if free and not np.linalg.eigvalsh(covariance)[0] > 0:
        raise problem.stream.required("PRIOR").error("the THETAs' prior variances must be above 0. Correct them.")
    names = [f'"{layout.rows["THETA", k]}"' for k in free]
    if np.count_nonzero(covariance) > len(free):
        joint = f"torch.distributions.MultivariateNormal({_tensor(means)}, {_tensor(covariance)})"
        return [f"({', '.join(names)}): {joint}"]
    each = zip(names, means.tolist(), np.sqrt(covariance.diagonal()).tolist())
    return [f"{name}: torch.distributions.Normal({mean!r}, {sd!r})" for name, mean, sd in each]


def _on_a_block(problem: Problem, layout: Layout, kind: str, prior: BlockPrior) -> list[str]:
    block, mode, degrees = prior
    if kind == "EPS" and len(mode) > 1:
        raise block.entries[0].line.error("a prior on a block of several EPSs is not supported. Take it out.")
    if not (degrees > 0 and np.linalg.eigvalsh(mode)[0] > 0):
        raise problem.stream.required("PRIOR").error("its variances and degrees of freedom must be above 0.")
    rows = [f'"{layout.rows[kind, k, k]}"' for k in block.effects if (kind, k, k) in layout.rows]
    wishart = f"nlme.InverseWishart.from_mode({mode.tolist()!r}, {literal(degrees)})"
    return [f"({', '.join(rows)},): {wishart}"] if rows else []


def declared_priors(problem: Problem, layout: Layout) -> list[str]:
    found = _on_thetas(problem, layout)
    for kind, priors in (("ETA", problem.priors.omegas), ("EPS", problem.priors.sigmas)):
        for prior in priors:
            found += [] if prior.block.fixed else _on_a_block(problem, layout, kind, prior)
    return found
