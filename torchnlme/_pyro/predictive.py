"""New outcomes for `Predictive`, at values of the inputs that Pyro's sites have drawn or been given."""

import copy

import numpy as np
import torch
from torch import Tensor

from .._density.memory_checks import check_memory, remembered
from .._density.model_density import ModelDensity
from .._density.session import running
from .._errors import UndefinedError
from .._model.hazard import Events
from .._native.state import leaving_torch_as_found
from .._results.classes import picked
from .._results.feedback import draw_with_feedback
from .._results.predict import row_endpoints
from .._results.shared_residuals import drawn_together
from .._results.simulate import draw_outcomes


def _taking_inputs(density: ModelDensity) -> ModelDensity:
    """The same density, whose `u` is the inputs themselves. The simulators then let every parameter vary by draw."""
    view = copy.copy(density)
    view.coordinates = copy.copy(density.coordinates)
    vars(view.coordinates)["inputs"] = lambda theta, u, subjects=None: u
    return view


def _draw(density: ModelDensity, inputs: Tensor) -> np.ndarray:
    records, keys, which = density.records, list(density.returned), row_endpoints(density)
    outcomes = np.full((len(records), inputs.shape[1]), np.nan)
    if remembered(density):
        outcomes[density.table.rows] = draw_with_feedback(density, inputs, density.everyone)
        return outcomes
    for rows in drawn_together(density).values():
        key = keys[which[rows.argmax()]]
        if not isinstance(density.returned[key], Events):
            outcomes[rows] = draw_outcomes(density, key, inputs, np.flatnonzero(rows), density.everyone)
    return outcomes


def _draw_where_defined(density: ModelDensity, inputs: Tensor) -> np.ndarray:
    """A draw at which the model is undefined gets NaN. Even given a posterior, `Predictive` first tries the prior."""
    try:
        return _draw(density, inputs)
    except UndefinedError:
        if inputs.shape[1] == 1:
            return np.full((len(density.records), 1), np.nan)
    return np.hstack([_draw_where_defined(density, half) for half in inputs.chunk(2, 1)])


class Outcomes:
    """The library's simulation, on the data's design."""

    @leaving_torch_as_found
    def __init__(self, density: ModelDensity) -> None:
        self._density = density
        with running():
            for member in density.members:
                check_memory(member, observed=True, simulating=True)
        self._views = [_taking_inputs(member) for member in density.members]

    @leaving_torch_as_found
    def __call__(self, inputs: Tensor, log_odds: Tensor | None) -> Tensor:
        """`[draws, rows of the file]`, from `[subjects, draws, inputs]` in order of appearance.

        `log_odds` is `[subjects, draws, classes]`. Without it, classes are drawn by their shares.
        """
        density, population = self._density, self._density.coordinates
        with running():
            in_table = inputs[density.table.subjects]
            each = [_draw_where_defined(view, in_table) for view in self._views]
            if len(each) == 1:
                return torch.from_numpy(each[0].T)
            if log_odds is None:
                log_odds = torch.stack([population.log_share(inputs, k) for k in range(len(each))], -1)
            # The Gumbel-max rule.
            members = (log_odds - torch.empty_like(log_odds).exponential_().log()).argmax(-1).numpy()
        return torch.from_numpy(picked(members[density.records.subject], each).T)
