"""Every worked model fits data from itself, as machine code."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from support import design

import torchnlme as nlme
from torchnlme._cli.inputs import load_model, run_file

MODELS = Path(__file__).parents[1] / "models"
REAL = ("theophylline", "phenobarbital", "warfarin")
pytestmark = pytest.mark.filterwarnings("error::torchnlme.SpeedWarning")


def study(name):
    subjects = 300 if name in ("binary", "ordinal", "survival", "joint", "markov", "toxicity") else 50
    frame = design(
        subjects, [0, 0.5, 1, 2, 4, 8, 12, 24, 36], treated=np.arange(subjects) % 2, age=np.linspace(20, 80, subjects)
    )
    frame["wt"] = frame["age"] / 2
    if name in ("binary", "counts", "ordinal", "survival", "repeated_events", "markov"):
        return frame
    frame["amt"] = 100.0 * (frame["time"] == 0) * (1 + frame["treated"])
    if name == "occasions":
        frame = pd.concat([frame.assign(occ=1), frame.assign(occ=2, time=frame["time"] + 48)])
    elif name == "joint":
        frame = pd.concat([frame.assign(dvid=1), frame.query("time in (0, 36)").assign(dvid=2, amt=0.0)])
    elif name in ("metabolite", "effect_compartment", "turnover"):
        frame = pd.concat([frame.assign(dvid=1), frame.query("time > 0").assign(dvid=2)])
    return frame.sort_values(["id", "time"], kind="stable", ignore_index=True)


@pytest.mark.parametrize("name", sorted(path.stem for path in MODELS.glob("*.py") if path.stem not in REAL))
def test_simulated(name):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        names = run_file(MODELS / f"{name}.py")
        model = load_model(MODELS / f"{name}.py", names)
    frame = nlme.simulate(model, study(name))
    with warnings.catch_warnings(action="error", category=nlme.FitWarning):
        fit = nlme.fit(model, frame, priors=names.get("priors"))
    gaps = (fit.estimates["estimate"] - fit.history.iloc[0]) / fit.estimates["se"]
    assert fit.converged
    assert gaps.abs().max() < 4


@pytest.mark.parametrize(
    ("name", "parameter", "published"), [("theophylline", "V", 32), ("phenobarbital", "CL", 0.0047)]
)
def test_bundled(name, parameter, published):
    """NONMEM's FOCE gives these values for the same studies."""
    fit = nlme.fit(load_model(MODELS / f"{name}.py"), getattr(nlme.datasets, name)())
    assert fit.converged
    assert fit.estimates.loc[parameter, "estimate"] == pytest.approx(published, rel=0.04)


def test_warfarin(shared, monkeypatch):
    monkeypatch.setenv("TORCHNLME_DATA", str(shared / "files"))
    fit = nlme.fit(load_model(MODELS / "warfarin.py"), nlme.datasets.warfarin())
    assert -2 * fit.loglik == pytest.approx(901.129, abs=0.1)  # by quadrature
