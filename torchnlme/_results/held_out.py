"""The likelihood of subjects that a fit has not seen."""

import pandas as pd

from .._data import Records
from .._density.checks import check_start, require_observations
from .._density.mixture_density import over_classes
from .._density.model_density import ModelDensity
from .._density.session import running
from .._estimators.run import score_exactly
from .._model.model import Model
from .._native.state import leaving_torch_as_found
from .._progress import Progress
from .individual import in_file_order
from .predict import CPU


@leaving_torch_as_found
def held_out(model: Model, records: Records, seed: int) -> pd.Series:
    require_observations(records)
    with running(), Progress(None) as progress:
        density = ModelDensity(model, records, CPU)
        check_start(density)
        estimate = score_exactly(over_classes(density), seed, progress)
        if estimate.interrupted:
            raise KeyboardInterrupt
        values = in_file_order(density, estimate.each_loglik)
    return pd.Series(values, pd.Index(records.ids, name=records.columns[records.roles["id"]].name), name="loglik")
