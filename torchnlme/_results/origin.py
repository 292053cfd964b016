"""A fit's model and data, and what can be computed from them on demand."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .._data import Records
from .._data.sheet import key
from .._density.density import Result
from .._density.mixture_density import over_classes
from .._density.model_density import ModelDensity
from .._density.population import Inputs
from .._density.prior_terms import Priors
from .._density.session import running
from .._density.subject import ModelSubject
from .._errors import listed
from .._model.model import Model
from .._native.state import leaving_torch_as_found
from .classes import likeliest
from .individual import normal_in_every_class
from .predict import CPU, by_file_row, row_index
from .residuals import ANY_OUTCOME, NORMAL_ONLY, SYNONYMS, residuals
from .summary import Summary

ITEMS = (*ANY_OUTCOME, *NORMAL_ONLY, *SYNONYMS, "OBJI")


@dataclass
class Origin:
    model: Model
    records: Records
    priors: Priors | None = None  # A saved fit has none.

    @leaving_torch_as_found
    def compute(self, work: Callable[[ModelDensity], Result], networks: bool = True) -> Result:
        """`work` on a density whose start is the estimate."""
        with running():
            return work(ModelDensity(self.model, self.records, CPU, networks=networks))


def standardised_modes(density: ModelDensity, summary: Summary) -> Tensor:
    """The fit's modes as u, in the table's order. A random effect without variance is 0."""
    factor = density.coordinates.effects_at(density.coordinates.start)[1]
    size = factor.norm(dim=1).clamp(min=1e-300)
    return torch.from_numpy(summary.modes[density.table.subjects]) / size @ torch.linalg.pinv(factor / size[:, None]).T


@dataclass(frozen=True)
class _ByRow:
    """A task that gives a parameter which varies by occasion."""

    name: str

    def __call__(self, subject: ModelSubject, inputs: Inputs) -> Tensor:
        return subject.population.parameters(inputs)[self.name][:, None]


def _labels(records: Records, summary: Summary, name: str) -> np.ndarray | None:
    """A column of the data or of the individual table, for each row."""
    if name in summary.individual:
        return summary.individual[name][records.subject]
    role = {"id": "id", "time": "time", "dv": "y", "dvid": "endpoint"}.get(key(name), "")
    found = records.roles.get(role, key(name))
    if found == records.roles["id"]:
        return records.ids[records.subject]
    return records.columns[found].shown() if found in records.columns else None


@leaving_torch_as_found
def table(
    origin: Origin, summary: Summary, names: tuple[str, ...], individual: str, replicates: int, seed: int
) -> pd.DataFrame:
    if individual not in ("mode", "draw"):
        raise ValueError(f"individual must be 'mode' or 'draw'; it is {individual!r}.")
    if replicates < 2:
        raise ValueError(f"replicates must be 2 or more; it is {replicates!r}.")
    records = origin.records
    with running():
        density = ModelDensity(origin.model, records, CPU)
        if not names:
            labels = [
                name
                for name, role in {"ID": "id", "TIME": "time", "DVID": "endpoint", "DV": "y", "CENS": "cens"}.items()
                if role in records.roles
            ]
            kinds = (each for member in density.members for each in member.distributions.values())
            weighted = summary.n_normal and not any(each.event_shape for each in kinds)
            names = (*labels, "PRED", "IPRED", *(("IWRES", "CWRES") if weighted else ()))
        columns = {name: None if name.upper() in ITEMS else _labels(records, summary, name) for name in names}
        items = {name: SYNONYMS.get(name.upper(), name.upper()) for name, values in columns.items() if values is None}
        for name in (name for name in items if name.upper() not in ITEMS):
            raise ValueError(
                f"There is no item {name!r}. Choose from {listed(ITEMS, 40)}, "
                "or a column of the data or of `individual`."
            )
        if individual == "draw":
            from .draws import draw_effects

            drawn = draw_effects(
                over_classes(density), density.coordinates.start, 1, torch.Generator().manual_seed(seed)
            )
            u, members = drawn.u[:, 0], drawn.members[np.argsort(density.table.subjects), 0]
        else:
            u, members = standardised_modes(density, summary), likeliest(density.coordinates, summary)
        computed = residuals(
            density, u, members, summary.method, [item for item in items.values() if item != "OBJI"], replicates, seed
        )
        for name in (name for name, each in density.coordinates.declared.items() if each.iov and name in columns):
            values = density.by_row(_ByRow(name), u[:, None])
            columns[name] = by_file_row(density, values)[:, 0, 0]
        counts = np.bincount(records.subject, normal_in_every_class(density))
        computed["OBJI"] = (-2 * summary.each_loglik - counts * math.log(2 * math.pi))[records.subject]
    chosen = {
        name: (computed[items[name]] if values is None else values)[records.scored] for name, values in columns.items()
    }
    return pd.DataFrame(chosen, index=row_index(records)[records.scored])
