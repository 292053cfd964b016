"""For `nlme.correlated`: its loadings on each row, draws of its residuals, and their covariance."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._data.records import Endpoint
from .._density.jobs import along
from .._density.model_density import ModelDensity
from .._density.population import Inputs
from .._density.subject import ModelSubject
from .._model.correlated import Correlated


def label_and_loadings(subject: ModelSubject, inputs: Inputs) -> Tensor:
    """A task. For each row: `by`, the mean, and then the loadings."""
    (found,) = (each for each in subject.by_key(subject.forward(inputs)).values() if isinstance(each, Correlated))
    return torch.stack([found.by, found.loc, *found.loadings.unbind(1)], 1)


def with_loading_slopes(subject: ModelSubject, inputs: Inputs, direction: Inputs) -> Tensor:
    """The same, then the loadings' derivatives."""
    values, slopes, _ = along(lambda at: (label_and_loadings(subject, at), at.own), inputs, direction)
    return torch.cat([values, slopes[:, 2:]], 1)


def covers_several_endpoints(density: ModelDensity) -> bool:
    """The model then predicts one endpoint on each row, and none between the rows."""
    return isinstance(density.returned.get(None), Correlated) and len(density.records.endpoints) > 1


def drawn_together(density: ModelDensity) -> dict[Endpoint, np.ndarray]:
    """As `records.endpoints`, but endpoints that share their residuals are one, under the name of the first."""
    records = density.records
    return {next(iter(records.endpoints)): records.scored} if covers_several_endpoints(density) else records.endpoints


def _group_numbers(subject: np.ndarray, by: np.ndarray) -> np.ndarray:
    """For observations in any order of subjects, and their `[observations, draws]` labels: their groups, from 0."""
    order = np.argsort(subject, kind="stable")
    begins = np.ones(by.shape, dtype=bool)
    begins[1:] = (np.diff(subject[order]) != 0)[:, None] | (by[order[1:]] != by[order[:-1]])
    return (begins.cumsum(0) - 1)[np.argsort(order)]


def draw_shared(subject: np.ndarray, values: Tensor) -> np.ndarray:
    """`[observations, replicates]` outcomes, from their subjects and their `label_and_loadings` in each replicate."""
    by, mean, loadings = values[..., 0], values[..., 1], values[..., 2:]
    groups = torch.from_numpy(_group_numbers(subject, by.numpy()))
    variates = torch.randn_like(loadings).gather(0, groups[..., None].expand(loadings.shape))
    return (mean + (loadings * variates).sum(-1)).numpy()


class Shared(NamedTuple):
    """The loadings of some subjects' observations."""

    own: np.ndarray  # `[subjects, observations]`: those that `nlme.correlated` covers.
    together: np.ndarray  # `[subjects, observations, observations]`: the pairs of them that are in one group.
    loadings: np.ndarray  # `[subjects, observations, variates, draws]`
    slopes: np.ndarray  # `[subjects, observations, variates, directions]`

    @classmethod
    def of(cls, own: np.ndarray, values: np.ndarray, with_slopes: bool) -> "Shared":
        """From either task's `[subjects, observations, draws, results]`. Slopes lie in the draws after the first."""
        groups = np.full(own.shape, np.nan)
        groups[own] = _group_numbers(own.nonzero()[0], values[own][:, :1, 0])[:, 0]
        together, loadings = groups[:, :, None] == groups[:, None], values[..., 2:].swapaxes(2, 3)
        if not with_slopes:
            return cls(own, together, loadings, loadings[..., :0])
        loadings, slopes = np.split(loadings, 2, 2)
        return cls(own, together, loadings[..., :1], slopes[..., 1:])

    def products(self, loadings: np.ndarray, elsewhere: np.ndarray) -> np.ndarray:
        """L L' within each group, summed over the last dimension. The other observations keep their covariance."""
        flat = loadings.reshape(*self.own.shape, -1)
        others = np.where(self.own[:, :, None] | self.own[:, None], 0.0, elsewhere)
        return np.where(self.together, flat @ flat.swapaxes(1, 2), others)
