"""`to_pyro`: an `nlme.Model` and its data as a Pyro function."""

import copy
from collections.abc import Callable
from contextlib import nullcontext
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.poutine.runtime import get_mask
from torch import Tensor

from .._data import Records, Source, as_records
from .._density.checks import check_start, require_observations
from .._density.density import no_probability_if_undefined
from .._density.jobs import GRADIENT, VALUE, hessian_job
from .._density.model_density import ModelDensity
from .._density.prior_terms import Priors, covers, prior_terms
from .._density.session import running
from .._errors import ModelError
from .._model.links import IDENTITY, LOG, LOGIT, PROBIT, Link
from .._model.model import Model, individual_parameters
from .._native.state import leaving_torch_as_found
from .predictive import Outcomes
from .prior_sites import own_sites, sample_population

_TRANSFORMS = {
    IDENTITY: dist.transforms.identity_transform,
    LOG: dist.transforms.ExpTransform(),
    LOGIT: dist.transforms.SigmoidTransform(),
    PROBIT: torch.distributions.CumulativeDistributionTransform(torch.distributions.Normal(0.0, 1.0, False)),
}


Likelihood = Callable[[Tensor, int], Tensor]  # As `PyroFunction.log_likelihood`, for one class.


class _Derivative(torch.autograd.Function):
    """Lets autograd and `torch.func` use the density's own code and derivatives. x is `[..., subjects, width]`."""

    @staticmethod
    def forward(x: Tensor, source: Likelihood, order: int) -> Tensor:
        if order > 2:
            raise NotImplementedError("A function from to_pyro has first and second derivatives only.")
        draws = x.detach().reshape(-1, *x.shape[-2:]).transpose(0, 1).contiguous()
        with running():
            outputs = source(draws, order)
        return outputs.transpose(0, 1).reshape(x.shape[:-1] + x.shape[-1:] * order)

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Tensor) -> None:
        x, context.source, context.order = inputs
        context.save_for_backward(x)
        context.save_for_forward(x)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        slope = gradient[..., None] * _Derivative.apply(*context.saved_tensors, context.source, context.order + 1)
        return slope.sum(-2) if context.order else slope, None, None

    @staticmethod
    def jvp(context: Any, tangent: Tensor, *_: Any) -> Tensor:
        slope = _Derivative.apply(*context.saved_tensors, context.source, context.order + 1)
        return (slope * (tangent[..., None, :] if context.order else tangent)).sum(-1)

    @staticmethod
    def vmap(info: Any, dimensions: Any, x: Tensor, source: Likelihood, order: int) -> tuple[Tensor, int]:
        return _Derivative.apply(x.movedim(dimensions[0], 0), source, order), 0


def _individual(link: Link, mean: Tensor, sd: Tensor) -> Any:
    if link in (IDENTITY, LOG):
        return (dist.Normal if link is IDENTITY else dist.LogNormal)(mean, sd)
    return dist.TransformedDistribution(dist.Normal(mean, sd), [_TRANSFORMS[link]])


class PyroFunction:
    """What `to_pyro` returns."""

    def __init__(self, model: Model, records: Records, priors: Priors) -> None:
        self._model, self._records = copy.deepcopy(model), records
        with running():
            check_start(self.density)
        population = self.density.coordinates
        self._terms_of_prior = prior_terms(population, priors)
        self._own_sites = own_sites(population, self._terms_of_prior, priors.values())
        if not population.effects and not priors:
            raise ModelError("The model has no random effect, so there is nothing to sample. Give some priors.")
        self._drawn = {slot for term in self._terms_of_prior for slot in term.covered}
        self.order = torch.from_numpy(np.argsort(self.density.table.subjects))
        # The others reach the data only through the individual parameters.
        expansion = self.density.expand(population.start)
        self.direct = tuple(
            position
            for position, local in enumerate(expansion.local)
            if expansion.direct[local] and covers(population, self._drawn, position)
        )
        self._natural, values = population.natural(population.start), population.complete(population.start)
        self._terms = population.terms[self.order]
        self._means = self._terms @ population.effects_at(population.start)[0].T
        self._factor = population.factor(values)

    @cached_property
    def density(self) -> ModelDensity:
        with running():
            return ModelDensity(self._model, self._records, torch.device("cpu"), networks=False)

    @cached_property
    def _outcomes(self) -> Outcomes:
        population = self.density.coordinates
        if any(name == "correlation_time" and slot in self._drawn for (_, name), slot in population.errors.items()):
            raise ModelError("Predictive cannot draw residuals whose correlation_time has a prior. Use nlme.simulate.")
        return Outcomes(self.density)

    @cached_property
    def _to_inputs(self) -> tuple[Tensor, Tensor]:
        """The inputs are `offset + draw @ matrix`, where a draw is some of theta and then u."""
        start, chosen = self.density.coordinates.start, list(self.direct)
        expansion, size = self.density.expand(start), len(self.order)
        slopes = expansion.scores(expansion.mean_slopes(self.order).expand(size, -1, -1), self.order)[..., chosen]
        offset = expansion.mean(self.order) - slopes @ start[chosen]
        return offset[:, None], torch.cat([slopes, expansion.factor.expand(size, -1, -1)], 2).mT

    def log_likelihood(self, member: int, draws: Tensor, order: int) -> Tensor:
        """Of each subject's data and this class, or its derivative of this order, at `[subjects, draws, width]`."""
        members = self.density.members
        results = self._derivative(members[member], draws, order)
        if len(members) == 1:
            return results
        # A class that is impossible must not spoil the others.
        return results.nan_to_num(0.0, 0.0, 0.0) if order else no_probability_if_undefined(results)

    def _derivative(self, density: ModelDensity, draws: Tensor, order: int) -> Tensor:
        offset, matrix = self._to_inputs
        at = offset + draws @ matrix
        if order == 0:
            return density.run(VALUE, at, subjects=self.order)
        if order == 1:
            results = density.run(GRADIENT, at, subjects=self.order)[:, :, None]
        else:
            results = -density.along_each(hessian_job("hessian"), at, matrix, offset, self.order)
        # The gradient in an input that does not move may not be finite.
        return torch.where(matrix.any(1)[:, None, None], results[..., 1:], 0.0) @ matrix.mT[:, None]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("density", "_outcomes")}

    def _correlation_root(self, natural: list[Tensor]) -> tuple[Tensor, Tensor]:
        """The root, and whether the correlations make a positive definite matrix."""
        population = self.density.coordinates
        identity = torch.eye(len(population.effects), dtype=torch.float64)
        matrix, possible = identity, torch.tensor(True)
        for (first, second), slot in zip(population.correlations.pairs, population.correlations.slots):
            pair = torch.outer(identity[first], identity[second])
            matrix = matrix + natural[slot][..., None, None] * (pair + pair.T)
        if self._drawn.intersection(population.correlations.slots):
            possible = torch.linalg.cholesky_ex(matrix.detach())[1] == 0
            pyro.factor("positive_definite", torch.where(possible, 0.0, -torch.inf))
            matrix = torch.where(possible[..., None, None], matrix, identity)
        return torch.linalg.cholesky(matrix), possible

    def __call__(self) -> None:
        predicting = get_mask() is False  # That is how Predictive says that it wants no densities.
        population = self.density.coordinates
        natural = sample_population(population, self._terms_of_prior, self._own_sites, self._natural)
        root, possible = self._correlation_root(natural)
        with pyro.plate("subjects", len(self.order)):
            with pyro.poutine.trace() if predicting else nullcontext() as tracer:
                x = self._sample_subjects(natural, root)
            classes = range(len(population.classes))
            each = torch.stack([_Derivative.apply(x, partial(self.log_likelihood, k), 0) for k in classes], -1)
            if predicting:  # Pyro would refuse a NaN.
                each = no_probability_if_undefined(each)
            pyro.factor("log_likelihood", each[..., 0] if len(classes) == 1 else each.logsumexp(-1))
        if tracer is not None:
            # Subjects that were given are the data's own, so their classes are drawn given their data.
            given = [site["is_observed"] for site in tracer.trace.nodes.values() if site["type"] == "sample"]
            outcomes = self._predict(x.detach(), each.detach() if given and all(given) else None)
            pyro.deterministic("y", torch.where(possible, outcomes, torch.nan), event_dim=0)

    def _predict(self, x: Tensor, log_odds: Tensor | None) -> Tensor:
        """`[..., rows of the file]`, from `[..., subjects, width]` and any `[..., subjects, classes]`."""

        def by_subject(values: Tensor) -> Tensor:
            return values.reshape(x.shape[:-2].numel(), *values.shape[-2:]).transpose(0, 1)

        offset, matrix = self._to_inputs
        outcomes = self._outcomes(offset + by_subject(x) @ matrix, None if log_odds is None else by_subject(log_odds))
        return outcomes.reshape(*x.shape[:-2], -1)

    def _sample_subjects(self, natural: list[Tensor], root: Tensor) -> Tensor:
        """`[..., subjects, width]`: the draws that `log_likelihood` takes."""
        population, size = self.density.coordinates, len(self.order)
        position = list(population.declared).index

        def on_line(slot: int) -> Tensor:
            for shares in (each for each in population.mixtures if slot in each.slots):
                own = torch.stack(torch.broadcast_tensors(*(natural[each] for each in shares.slots)), -1)
                return shares.odds(own)[..., shares.odds_slots.index(slot)]
            return _TRANSFORMS[population.entries[slot].link].inv(natural[slot])

        standardised: list[Tensor] = []
        columns = [on_line(population.free_positions[at]) for at in self.direct]
        at_start: list[Tensor] = []  # The u that gives the same parameters at the model's own values.
        for effect, (name, occasion) in enumerate(population.effects):
            slots = population.coefficient_slots[position(name)] if occasion is None else {}
            link = population.declared[name]._link if occasion is None else IDENTITY
            sd = natural[population.sd_slots[effect]]
            # Each effect given those before it, so that a correlated block still has a site for each parameter.
            mean = sum((on_line(slot) * self._terms[:, term] for term, slot in slots.items()), sd.new_zeros(size))
            for earlier, second in population.correlations.pairs:
                if max(earlier, second) == effect:
                    mean = mean + sd * root[..., effect, min(earlier, second)] * standardised[min(earlier, second)]
            sd = sd * root[..., effect, effect]
            site = name if occasion is None else f"kappa_{name}_{occasion + 1}"
            phi = _TRANSFORMS[link].inv(pyro.sample(site, _individual(link, mean, sd)).double())
            standardised.append((phi - mean) / sd)
            explained = sum(self._factor[effect, earlier] * each for earlier, each in enumerate(at_start))
            at_start.append((phi - self._means[:, effect] - explained) / self._factor[effect, effect])
        return torch.stack(torch.broadcast_tensors(self._terms[:, 0], *columns, *at_start)[1:], -1)


@leaving_torch_as_found
def to_pyro(model: Model, data: Source, priors: Priors | None = None) -> PyroFunction:
    """The model and its data as a Pyro function of no arguments, for MCMC, SVI or Predictive.

    Each parameter with a random effect is a site, such as `ka`, in the plate "subjects", which is in order of
    appearance. `priors` is as for `fit`. Each row that has one becomes a site of the same name, except that a typical
    value gains `_pop`, and a mixture's shares are one site with its name. The rest are held at the model's values. A
    subject's class is summed out. Under `Predictive`, the site `y` has a new outcome for each row of the data.
    """
    individual_parameters(model)
    records = as_records(data)
    require_observations(records)
    return PyroFunction(model, records, priors or {})
