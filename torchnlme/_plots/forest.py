"""What each covariate does to its parameter."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from .._density.model_density import ModelDensity
from .._model.links import LOG, LOGIT
from .._results.fit import Fit
from .canvas import BLUE, GREY, legend, logarithmic, panels, plain
from .study import origin_of

_RATIO, _ODDS, _DIFFERENCE = "Ratio", "Odds ratio", "Difference"


class _Contrast(NamedTuple):
    label: str
    scale: str
    coefficient: str
    distance: float  # Of the term from its reference.


def _distances(values: np.ndarray) -> dict[str, float]:
    if np.isin(values, (0, 1)).all():
        return {"": 1.0}
    return {f", {q}th percentile": float(np.percentile(values, q) - np.median(values)) for q in (5, 95)}


def _contrasts(density: ModelDensity) -> list[_Contrast]:
    population, scales = density.coordinates, {LOG: _RATIO, LOGIT: _ODDS}
    owners = [(name, each, scales.get(each._link, _DIFFERENCE)) for name, each in population.declared.items()]
    for shares in population.mixtures:
        owners += [
            (f"{shares.name}[{k}]", getattr(population.model, shares.name), _ODDS) for k in range(1, shares.size)
        ]
    return [
        _Contrast(f"{plain(name)}: {plain(term)}{where}", scale, f"beta_{name}_{term}", distance)
        for name, owner, scale in owners
        for term in owner.covariates
        for where, distance in _distances(population.term_values(term)).items()
    ]


def forest(fit: Fit, uncertainty: Any = None, *, level: float = 0.95) -> Figure:
    """Each covariate's effect on its typical value, with its interval.

    A category is set against its reference level, and any other term's 5th and 95th percentiles against its median.
    The intervals are Wald's, or those of `uncertainty`: the result of `fit.bootstrap` or `fit.resample`.
    """
    contrasts = origin_of(fit).compute(_contrasts)
    if not contrasts:
        raise ValueError("The model declares no covariates. Give a parameter covariates=, or use search_covariates.")
    fit = fit._as_declared
    ends = (fit if uncertainty is None else uncertainty).intervals(level)
    label = f"{100 * level:g}% {'Wald' if uncertainty is None else 'percentile'} interval"
    scales = list(dict.fromkeys(each.scale for each in contrasts))
    figure, axes = panels(len(scales), 1, 6.5, 0.3 * len(contrasts) / len(scales) + 0.9)
    for each, scale in zip(axes, scales):
        own = [contrast for contrast in contrasts if contrast.scale == scale]
        names, distances = [contrast.coefficient for contrast in own], [[contrast.distance] for contrast in own]
        effects = np.array(distances) * np.column_stack([fit.estimates["estimate"][names], ends.loc[names]])
        centre, first, second = (effects if scale == _DIFFERENCE else np.exp(effects)).T
        each.axvline(0 if scale == _DIFFERENCE else 1, color=GREY, linewidth=0.8)
        each.hlines(range(len(own)), first, second, color=BLUE, label=label, gid="intervals")
        each.plot(centre, range(len(own)), "o", color=BLUE, gid="effects")
        each.set_yticks(range(len(own)), [contrast.label for contrast in own])
        each.set_ylim(len(own) - 0.4, -0.6)
        each.set_xlabel(f"{scale}, against the median or the reference level")
        if scale != _DIFFERENCE:
            logarithmic(each, "x")
    legend(figure)
    return figure
