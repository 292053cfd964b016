"""The text of NONMEM's .ext, .cov and .phi files."""

import math
from collections.abc import Callable, Iterable

import numpy as np
import torch

from .._density.mixture_density import over_classes
from .._density.model_density import ModelDensity
from .._estimators.objective import SHAPES
from .._results.classes import likeliest
from .._results.fit import Fit
from .._results.individual import final_modes, in_file_order, normal_in_every_class
from .._results.origin import standardised_modes
from .layout import Layout, Values
from .tables import modes

_METHODS = {
    "fo": "First Order",
    "foce": "First Order Conditional Estimation",
    "focei": "First Order Conditional Estimation with Interaction",
    "laplace": "Laplacian Conditional Estimation with Interaction",
    "saem": "Importance Sampling",
}
_FINAL, _NO_ERROR = -1_000_000_000, 1e10  # NONMEM's number of the final row, and its mark for no standard error.
_STEP = 1e-6


def _title(fit: Fit, number: int, subproblem: int, goal: bool = False) -> str:
    method = _METHODS[fit._summary.method] + " (Evaluation)" * (not fit._summary.moved)
    aim = "Goal Function=MINIMUM VALUE OF OBJECTIVE FUNCTION: " * goal
    rest = "Superproblem1=0 Iteration1=0 Superproblem2=0 Iteration2=0"
    return f"TABLE NO.{number:6}: {method}: {aim}Problem=1 Subproblem={subproblem} {rest}\n"


def _heading(names: Iterable[str]) -> str:
    return "".join(f" {name:12}" for name in names).rstrip() + "\n"


def _numbers(values: Iterable[float]) -> str:
    return "".join(f" {value:12.5E}" for value in values)


def _objective(value: float) -> str:
    return f"    {value:#.17g}\n"


def _covariance(fit: Fit, vector: Callable[[dict[str, float]], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """By the delta method; and which elements are estimated. One without a standard error has zeros."""
    estimates, covariance = fit.estimates["estimate"].to_dict(), fit.covariance().to_numpy()
    slopes = np.zeros((len(vector(estimates)), len(estimates)))
    for column, (name, value) in enumerate(estimates.items()):
        if not fit.estimates["fixed"][name]:
            step = _STEP * (abs(value) or 1.0)
            above, below = (vector(estimates | {name: value + side * step}) for side in (1, -1))
            rounding = np.abs(above - below) < 1e-14 * np.abs(above)
            slopes[:, column] = np.where(rounding, 0.0, above - below) / (2 * step)
    known = ~slopes[:, np.isnan(covariance.diagonal())].any(1)
    return slopes @ np.nan_to_num(covariance) @ slopes.T * np.outer(known, known), np.any(slopes, axis=1)


def _errors(covariance: np.ndarray) -> np.ndarray:
    return np.where(covariance.diagonal() > 0, np.sqrt(np.abs(covariance.diagonal())), _NO_ERROR)


def ext_text(layout: Layout, fit: Fit, number: int, subproblem: int, with_errors: bool) -> str:
    """The search keeps the objective of its last iteration only."""
    values: Values = layout.values(fit.estimates["estimate"].to_dict())
    covariance, estimated = _covariance(fit, lambda estimates: layout.values(estimates).vector())
    rows = {_FINAL - 4: values.standardised().vector(), _FINAL - 6: 1.0 * (~estimated | layout.repeated())}
    if with_errors:
        of_sds = _errors(_covariance(fit, lambda estimates: layout.values(estimates).standardised().vector())[0])
        of_sds[: len(values.theta)] = 0.0
        rows |= {_FINAL - 1: _errors(covariance), _FINAL - 5: of_sds}
    path = [layout.values(estimates).vector() for estimates in fit.history.iloc[:-1].to_dict("records")]
    lines = [f"{row:13}{_numbers(vector)}    NaN\n" for row, vector in enumerate(path)]
    lines += [f"{row:13}{_numbers(values.vector())}{_objective(fit.ofv)}" for row in (len(path), _FINAL)]
    lines += [f"{row:13}{_numbers(rows[row])}{_objective(0.0)}" for row in sorted(rows, reverse=True)]
    return _title(fit, number, subproblem, goal=True) + _heading(["ITERATION", *values.names(), "OBJ"]) + "".join(lines)


def cov_text(layout: Layout, fit: Fit, number: int, subproblem: int) -> str:
    names = layout.values({}).names()
    covariance, _ = _covariance(fit, lambda estimates: layout.values(estimates).vector())
    lines = [f" {name:12}{_numbers(row)}\n" for name, row in zip(names, covariance)]
    return _title(fit, number, subproblem) + _heading(["NAME", *names]) + "".join(lines)


def _conditional(layout: Layout, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """Each subject's covariance of its ETAs, in its likeliest class; and its share of the objective."""
    summary, count = fit._summary, len(layout.parameters.entries("ETA"))

    def compute(density: ModelDensity) -> tuple[np.ndarray, np.ndarray]:
        population, whole = density.coordinates, over_classes(density)
        normal = np.bincount(density.records.subject, normal_in_every_class(density))
        covariances = np.zeros((density.size, count, count))
        if density.dimension:
            starts = standardised_modes(density, summary).repeat_interleave(whole.classes, 0)[:, None]
            scales = final_modes(whole, population.start, starts, SHAPES.get(summary.method)).scale
            own = np.arange(density.size) * whole.classes + likeliest(population, summary)[density.table.subjects]
            roots = population.effects_at(population.start)[1] @ scales[torch.from_numpy(own)]
            numbers = {name: eta for eta, name in layout.effects.items()}
            etas = np.array([numbers[name] for name, _ in population.effects])
            covariances[:, etas[:, None], etas] = in_file_order(density, roots @ roots.mT)
        return covariances, -2 * summary.each_loglik - normal * math.log(2 * math.pi)

    return fit._origin.compute(compute)


def phi_text(layout: Layout, fit: Fit, number: int, subproblem: int) -> str:
    records, etas, (covariances, objectives) = fit._origin.records, modes(layout, fit), _conditional(layout, fit)
    lower = np.tril_indices(etas.shape[1])
    names = [f"ETA({k + 1})" for k in range(etas.shape[1])] + [f"ETC({i + 1},{j + 1})" for i, j in zip(*lower)]
    ids = records.columns["id"].values[records.first_rows]
    lines = [
        f"{k + 1:13} {ids[k]:12.15g}{_numbers([*etas[k], *covariances[k][lower]])}{_objective(objectives[k])}"
        for k in range(len(ids))
    ]
    return _title(fit, number, subproblem) + _heading(["SUBJECT_NO", "ID", *names, "OBJ"]) + "".join(lines)
