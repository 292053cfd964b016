"""After a fit: whether a hazard that is integrated numerically had enough nodes."""

import numpy as np
from torch import Tensor

from .._density.model_density import ModelDensity
from .._errors import FitWarning, warn
from .._estimators.estimate import Estimate
from .._model.hazard import Events

_SUBJECTS = 25
_TOLERANCE = 1e-3  # in a subject's log likelihood, on average


def check_quadrature(density: ModelDensity, estimate: Estimate) -> None:
    members = density.members
    for number, member in enumerate(members):
        _check_class(member, estimate.theta, estimate.centre[number :: len(members)])


def _check_class(density: ModelDensity, theta: Tensor, modes: Tensor) -> None:
    numerical = [endpoint for endpoint, each in density.distributions.items() if getattr(each, "finer", None)]
    errors = {}
    for position in np.unique(np.linspace(0, density.size - 1, _SUBJECTS).astype(int)) if numerical else ():
        subject, inputs = density.subject(position, theta, modes[position])
        distributions = subject.distributions(inputs)
        for endpoint in numerical:
            events, scored = distributions[endpoint], subject.observed(endpoint).scored
            assert isinstance(events, Events)
            assert events.finer
            coarse, events.over = events.exposure(scored)[1], events.finer
            errors[position, endpoint] = float((events.exposure(scored)[1] - coarse).sum().abs())
    if errors and np.mean(list(errors.values())) > _TOLERANCE:
        position, endpoint = max(errors, key=errors.__getitem__)
        warn(
            f"The hazard is not integrated accurately: for subject {density.labels[position]} the integral is off by "
            f"{errors[position, endpoint]:.2g}. Raise nodes=, or add a row with y = 0 at each jump of the hazard.",
            FitWarning,
        )
