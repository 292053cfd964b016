"""The summary and the draws of a function that was fitted in plain torch."""

import hashlib

import numpy as np
import torch
from torch import Tensor

from .._estimators.estimate import Estimate
from .._estimators.run import seeded
from .._results.classes import picked
from .._results.draws import draw_effects, quality
from .._results.summary import Summary, about_estimates
from .._samplers.modes import find_modes
from .classes import Classes
from .density import is_normal
from .likelihood import Likelihood
from .summing import SPARE

PlainDensity = Likelihood | Classes


def by_subject(density: PlainDensity) -> Likelihood:
    return density.summed if isinstance(density, Classes) else density


def _named(density: PlainDensity, values: np.ndarray, prefix: str = "") -> dict[str, np.ndarray]:
    """From `[..., columns]`."""
    pairs = zip(by_subject(density).columns, np.moveaxis(values, -1, 0))
    return {prefix + name: each for name, each in pairs if name != SPARE}


def _individual(density: PlainDensity, estimate: Estimate) -> tuple[dict[str, np.ndarray], Tensor]:
    """The columns, and u at the modes. Both are those of each subject's likeliest class."""
    theta, starts = estimate.theta, estimate.centre.nan_to_num(0.0)[:, None]
    modes = find_modes(density, theta, starts, tolerance=by_subject(density).program.rounding)
    units, columns = density.everyone, {}
    if isinstance(density, Classes):
        probabilities = estimate.probabilities
        if probabilities is None:
            probabilities = density.probabilities(modes.log_mass()[:, 0]).view(-1, density.classes)
        members = probabilities.argmax(1).cpu()
        units = units[:: density.classes] + members
        columns = density.class_columns(members.numpy()) | density.probability_columns(probabilities.cpu().numpy())
    columns |= _named(density, density.individual(theta, modes.centre[units], units)[:, 0].cpu().numpy())
    if estimate.moments is not None:
        means, sds = np.split(estimate.moments[units].cpu().numpy(), 2, 1)
        columns |= _named(density, means, "mean_") | _named(density, sds, "sd_")
    return columns, modes.centre[units, 0]


def summarise_plainly(
    density: PlainDensity, estimate: Estimate, seed: int, title: str, ids: np.ndarray | None
) -> Summary:
    likelihood, (individual, modes) = by_subject(density), _individual(density, estimate)
    observations, normals = [np.empty(0)], 0
    for site in likelihood.observed:
        values = torch.as_tensor(site.value).expand(site.log_prob.shape + site.fn.event_shape)
        observations.append(values[site.weighted(torch.ones_like(site.log_prob)) != 0].double().flatten().cpu().numpy())
        normals += len(observations[-1]) * is_normal(site)
    outcomes = np.sort(np.concatenate(observations)) + 0.0
    return Summary(
        title=title,
        source=f"the plate {likelihood.layout.plate!r}",
        method="saem",
        seed=int(seed),
        moved=True,
        n_observations=len(outcomes),
        n_normal=normals,
        data_digest=hashlib.sha256(outcomes.tobytes()).hexdigest(),
        notes=list(estimate.notes),
        id_name=likelihood.layout.plate,
        ids=np.arange(likelihood.size) if ids is None else ids,
        individual=individual,
        each_loglik=estimate.each_loglik.cpu().numpy(),
        modes=(modes * likelihood.frame(estimate.theta)[1]).cpu().numpy(),
        **about_estimates(density, estimate),
    )


def drawn_columns(density: PlainDensity, theta: Tensor, draws: int, seed: int) -> dict[str, np.ndarray]:
    """Each is `[subjects, draws]` or `[subjects]`."""
    drawn, units = draw_effects(density, theta, draws, seeded(density, seed)), density.everyone[:: density.classes]
    in_each = (density.individual(theta, drawn.u, units + member).cpu().numpy() for member in range(density.classes))
    classes = density.class_columns(drawn.members) if isinstance(density, Classes) else {}
    return classes | _named(density, picked(drawn.members[..., None], in_each)) | quality(drawn)
