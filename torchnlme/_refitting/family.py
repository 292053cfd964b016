"""What the refits of one fit share: its compiled model, its method and its priors."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

from .._density import ranks
from .._density.mixture_density import AnyModelDensity, over_classes
from .._density.model_density import ModelDensity
from .._density.prior import Prior
from .._density.session import running
from .._errors import FitWarning, ModelError, warn
from .._fitting import identity
from .._model.model import Model
from .._progress import Progress
from .._results.fit import Fit
from .._results.origin import standardised_modes
from .._results.predict import CPU
from .climbing import Footing, measure
from .jobs import Jobs


def _check_refittable(fit: Fit) -> None:
    summary = fit._summary
    if type(fit) is not Fit:
        raise ModelError("This needs a fit of an nlme.Model. For a Pyro function, draw its posterior with LaplaceIMH.")
    if summary.weights.any():
        raise ModelError("A network's weights have no one maximum to refit. Compare networks by fit.held_out.")
    if summary.priors and fit._origin.priors is None:
        raise ValueError("A saved fit does not hold its priors. Fit again from fit.model, with priors=.")
    if summary.n_subjects != len(fit._origin.records.ids):
        raise ValueError("This process holds only its share of the subjects. Give every process the whole data.")
    if not np.isfinite(summary.loglik):
        raise ValueError(f"The fit has no likelihood, because {summary.failure}. Fit it again.")
    if summary.failure:
        warn(f"The fit is not at a maximum: {summary.failure}. What follows from it may mislead.", FitWarning)


class Family:
    """Build and use it inside `running`. The density's start is the fit's estimate, and `footing` is there."""

    def __init__(self, fit: Fit, seed: int) -> None:
        self.fit, self.method, self.seed = fit, fit._summary.method, seed
        self.first, self.density = self.densities(fit._origin.model)
        modes = standardised_modes(self.first, fit._summary).repeat_interleave(self.density.classes, 0)
        self.footing: Footing = measure(self.density, self.method, modes, self.generator())
        # Only now, since a program fits no new mixture to a subject that needs one.
        for each in (*self.first.members, self.density):
            each.cost = each.cost._replace(repeated=True)

    def densities(self, model: Model) -> tuple[ModelDensity, AnyModelDensity]:
        """That of one class, and that of the whole model."""
        origin = self.fit._origin
        first = ModelDensity(model, origin.records, CPU, networks=False)
        density = over_classes(first)
        density.prior = Prior(density.coordinates, origin.priors)
        return first, density

    def random(self, *job: int) -> np.random.Generator:
        """Each job has its own numbers, so that it does not matter which process does it, or when."""
        return np.random.default_rng([self.seed % 2**63, len(job), *job])

    def generator(self, *job: int) -> torch.Generator:
        return torch.Generator().manual_seed(int(self.random(*job, 0, 0).integers(2**62)))


@contextmanager
def refitting(
    fit: Fit,
    task: object,
    seed: int,
    progress: bool | None,
    checkpoint: str | os.PathLike[str] | None,
    distributed: bool | None,
) -> Iterator[tuple[Family, Jobs]]:
    """`task` describes all else that the jobs depend on. The user should be `leaving_torch_as_found`."""
    if isinstance(seed, bool) or not hasattr(seed, "__index__"):
        raise TypeError(f"seed must be a whole number; it is {seed!r}.")
    _check_refittable(fit)
    shared = ranks.join(distributed, CPU)
    speaks = not shared or ranks.is_first()
    with ranks.failing_together(shared, CPU), running(), Progress(progress if speaks else False) as bar:
        family = Family(fit, int(seed))
        described = identity(family.density, fit._origin.records, family.method, seed) | {"task": repr(task)}
        yield family, Jobs(family.density, described, checkpoint, bar, shared)
