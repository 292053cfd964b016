"""Fits a translated function as any `Model` is fitted, and tells the result in the function's own terms."""

import hashlib
import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._density.mixture_density import AnyModelDensity, over_classes
from ..._density.model_density import ModelDensity
from ..._density.prior import Prior
from ..._density.prior_terms import Priors, prior_terms
from ..._errors import FitWarning
from ..._estimators.estimate import Estimate
from ..._estimators.run import run_saem, seeded
from ..._estimators.settings import SAEM
from ..._estimators.training import finish, train
from ..._model.model import mixtures
from ..._model.parameters import fixed
from ..._progress import Progress
from ..._results.classes import likeliest
from ..._results.draws import Drawn, draw_effects
from ..._results.individual import summarise
from ..._results.origin import Origin
from ..._results.summary import Summary
from .blocks import NeedsOwnParameters
from .expressions import Node
from .model import Translated, records_of
from .outcomes import TERM
from .reading import title_of
from .translating import Translation, restarted, verify_at_estimate

_DRAWS_IN_ALL, _FEWEST_DRAWS, _MOST_DRAWS = 2_000_000, 200, 2000  # For the moments of a function of the effects.


class Estimated(NamedTuple):
    translation: Translation  # With any networks trained.
    summary: Summary  # In the function's terms,
    inner: Summary  # and in the model's.
    origin: Origin
    theta: Tensor  # The model's.
    missing: str  # Why the model cannot draw new subjects and outcomes; or nothing.


def _networks(density: ModelDensity) -> list[torch.nn.Module]:
    return [network.twin for network in density.coordinates.networks]


def _evaluate(translation: Translation, roots: list[int], theta: Tensor, u: Tensor) -> list[np.ndarray]:
    """Expressions that have one value a subject, each as `[subjects, draws]`. Subjects are in the table's order."""
    density, population = translation.density, translation.density.coordinates
    inputs = population.inputs(theta, u).expand(*u.shape[:2], -1)
    first_rows = density.records.first_rows[density.table.subjects]
    names = [population.entries[own[0]].name for own in population.coefficient_slots]

    def leaf(node: Node) -> Tensor:
        if node.op == "theta":
            return translation.naming.theirs(theta)[node.detail]
        if node.op == "column":
            return torch.from_numpy(density.records.column(node.detail).values[first_rows, None])
        name = f"weights[{node.detail}]" if isinstance(node.detail, int) else node.detail
        number = names.index(name if name in names else f"{name}.a")
        return population.entries[population.coefficient_slots[number][0]].link.to_natural(inputs[..., number])

    values = translation.reading.expressions.evaluate(roots, leaf, _networks(density))
    return [values[root].expand(u.shape[:2]).numpy() for root in roots]


def latent_values(translation: Translation, theta: Tensor, u: Tensor, members: np.ndarray) -> dict[str, np.ndarray]:
    """From effects and classes in the table's order, each site's `[subjects, draws]` in the plate's."""
    by_class = np.array([_evaluate(translation, roots, theta, u) for roots in translation.declared.latents])
    order = np.argsort(translation.density.table.subjects)
    values = np.take_along_axis(by_class, members[None, None], 0)[0] if by_class.size else []
    return {name: each[order] for name, each in zip(translation.reading.latents, values)}


def draw(translation: Translation, theta: Tensor, draws: int, seed: int) -> Drawn:
    return draw_effects(over_classes(translation.density), theta, draws, seeded(translation.density, seed))


def _individual(translation: Translation, inner: Summary, estimate: Estimate) -> dict[str, np.ndarray]:
    density, theta = translation.density, estimate.theta
    order, population = density.table.subjects, density.coordinates
    effects = torch.from_numpy(inner.modes[order])
    u = torch.linalg.solve_triangular(population.at(theta).factor, effects.T, upper=False).T.nan_to_num(0.0)
    members = likeliest(population, inner)[order, None]
    modes = {name: each[:, 0] for name, each in latent_values(translation, theta, u[:, None], members).items()}
    of_classes = [*translation.declared.model._mixtures]
    of_classes += [f"probability_{each.name}[{k}]" for each in population.mixtures for k in range(each.size)]
    return {name: inner.individual[name] for name in of_classes} | modes


def moments(translation: Translation, estimated: Estimated) -> dict[str, np.ndarray]:
    """The conditional `mean_` and `sd_` of each site. Those of a function of the model's parameters take draws."""
    reading, inner = translation.reading, estimated.inner
    if not any(name.startswith("sd_") for name in inner.individual):  # The fit was cut short.
        return {}
    means, spreads, drawn = {}, {}, dict[str, np.ndarray]()
    for name, (root, *others) in zip(reading.latents, map(set, zip(*translation.declared.latents))):
        node = reading.expressions[root]
        if node.op == "input" and not others:
            mean, sd = (inner.individual[f"{moment}_{node.detail}"] for moment in ("mean", "sd"))
        else:
            drawn = drawn or _drawn_in_likeliest_class(translation, estimated)
            mean, sd = np.nanmean(drawn[name], 1), np.nanstd(drawn[name], 1)
        means[f"mean_{name}"], spreads[f"sd_{name}"] = mean, sd
    return means | spreads


def _drawn_in_likeliest_class(translation: Translation, estimated: Estimated) -> dict[str, np.ndarray]:
    """Draws of the latent sites; NaN where the subject was drawn into another class."""
    density, inner = translation.density, estimated.inner
    count = int(np.clip(_DRAWS_IN_ALL // density.size, _FEWEST_DRAWS, _MOST_DRAWS))
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        drawn = draw(translation, estimated.theta, count, inner.seed)
    within = drawn.members[np.argsort(density.table.subjects)] == likeliest(density.coordinates, inner)[:, None]
    values = latent_values(translation, estimated.theta, drawn.u, drawn.members)
    return {name: np.where(within, each, np.nan) for name, each in values.items()}


def _origin(translation: Translation, theta: Tensor) -> tuple[Origin, str]:
    """The fitted model. Shares that all subjects have become its mixtures' own, so that it can simulate."""
    density, reading = translation.density, translation.reading
    model = density.fitted(theta)
    assert isinstance(model, Translated)
    of_classes = [each.name for each in reading.endpoints if each.source == "class"]
    shares = _shares(translation, theta, of_classes) if of_classes else None
    if shares is not None:
        for name, own in zip(model._mixtures, shares):
            mixtures(model)[name].shares = [fixed(max(share, 1e-300)) for share in own]
        model._outcomes = {name: each for name, each in model._outcomes.items() if name not in of_classes}
    endpoints = [each for each in reading.endpoints if each.name in model._outcomes]
    reasons = {
        "observed": "the site {!r} gives only a density: it is a factor, is scaled, changes with the class, or is of "
        "an unusual family",
        "effect": "the latent site {!r} is of a family that has no quantile function",
        "class": "the probabilities of {!r} depend on the subject or on another site",
    }
    missing = next((reasons[each.source].format(each.name) for each in endpoints if each.family == TERM), "")
    records = density.records if shares is None else records_of(reading, endpoints)
    return Origin(model, records), missing


def _shares(translation: Translation, theta: Tensor, names: list[str]) -> list[list[float]] | None:
    """Each mixture's, if they are the same for all subjects, and independent."""
    density, expressions, model = translation.density, translation.reading.expressions, translation.declared.model
    roots = [own[0] for name in names for own in model._outcomes[name].arguments]
    random = {name for name, _ in density.coordinates.effects}
    leaves = [expressions[node] for node in expressions.needed(roots)]
    if len(names) != len(model._mixtures) or any(each.op == "column" or each.detail in random for each in leaves):
        return None
    values = np.array(_evaluate(translation, roots, theta, density.zeros(density.size, 1, density.dimension)))
    sizes, shares = list(model._mixtures.values()), []
    for axis, logs in enumerate(values[:, 0, 0].reshape(len(names), *sizes)):
        table = np.exp(np.moveaxis(logs, axis, 0).reshape(sizes[axis], -1)) / sizes[axis]
        if not np.allclose(table, table[:, :1]):
            return None
        shares.append((table[:, 0] / table[:, 0].sum()).tolist())
    return shares


def _retold(translation: Translation, inner: Summary, estimate: Estimate) -> Summary:
    naming, reading = translation.naming, translation.reading
    slots, theta = naming.slots + naming.weight_slots, estimate.theta
    rows = naming.parameters.entries + [naming.entries[slot] for slot in naming.weight_slots]
    history = naming.natural(torch.stack(estimate.path))[:, slots].numpy()
    history[:-1, len(naming.slots) :] = np.nan  # Only the weights' last values are kept.
    square = np.ix_(naming.positions_in_theta, naming.positions_in_theta)
    problems = {row: inner.problems.get(inner.names[slot]) for row, slot in enumerate(naming.slots)}
    of_classes = [(name, phrase) for name, phrase in inner.problems.items() if inner.fixed[inner.names.index(name)]]
    rivals = [[rival.loglik, *naming.natural(rival.theta)[slots].tolist()] for rival in estimate.rivals]
    return replace(
        inner,
        title=title_of(reading.call.function),
        id_name=reading.call.plate,
        n_observations=len(reading.outcomes),
        n_normal=reading.n_normal,
        data_digest=hashlib.sha256((np.sort(reading.outcomes) + 0.0).tobytes()).hexdigest(),
        names=[row.name for row in rows],
        kinds=[row.kind for row in rows],
        ranges=np.array([row.range for row in rows]),
        history=history,
        rivals=np.array(rivals).reshape(-1, 1 + len(rows)),
        slopes=naming.slopes(theta).numpy()[np.ix_(slots, naming.positions_in_theta)],
        problems={rows[row].name: naming.problem(row, phrase, theta) for row, phrase in problems.items() if phrase},
        notes=[
            *inner.notes,
            *(f"Of {name}: {phrase[phrase.find('class') :]}." for name, phrase in of_classes if "class" in phrase),
        ],
        individual=_individual(translation, inner, estimate),
        **{name: getattr(inner, name)[slots] for name in ("fixed", "derived", "between")},
        **{name: getattr(inner, name)[square] for name in ("information", "outer", "covariance", "prior_information")},
    )


def _with_priors(translation: Translation, priors: Priors | None) -> AnyModelDensity:
    density, naming = over_classes(translation.density), translation.naming
    by_row = naming.parameters.by_row(priors)
    covered = {slot for term in prior_terms(naming, by_row) for slot in term.covered}
    if any(naming.slots[row] in covered for row in naming.rows_in_blocks):
        raise NeedsOwnParameters
    density.prior = Prior(naming.outside_blocks(), by_row)
    return density


def estimate_translated(
    translation: Translation, settings: SAEM, priors: Priors | None, seed: int, progress: Progress
) -> Estimated:
    """Use it inside `running`."""
    density = _with_priors(translation, priors)
    if translation.reading.call.nets:
        with translation.naming.in_messages():
            trained = train(density, settings, seed, progress, None)
        translation = restarted(translation, trained.path[-1])
        density = _with_priors(translation, priors)
        with translation.naming.in_messages():
            estimate = finish(density, trained, settings, seed, progress)
    else:
        with translation.naming.in_messages():
            estimate = run_saem(density, settings, seed, progress)
    if not estimate.interrupted:
        naming = translation.naming
        at_a_bound = any(naming.positions_in_theta[row] in estimate.problems for row in naming.rows_in_blocks)
        if at_a_bound or naming.theirs(estimate.theta)[naming.rows_in_blocks].isnan().any():
            raise NeedsOwnParameters
        verify_at_estimate(translation, estimate.theta)
    inner = summarise(density, translation.density, estimate, "saem", seed, moved=True)
    origin, missing = _origin(translation, estimate.theta)
    return Estimated(translation, _retold(translation, inner, estimate), inner, origin, estimate.theta, missing)
