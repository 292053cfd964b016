"""No size, exact edge or awkward start sends a model to plain torch, or changes its answer."""

from collections import OrderedDict

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate
from support import build, design, normal_logpdf

import torchnlme as nlme
from torchnlme._density import compiled
from torchnlme._native.kernel import Kernel

pytestmark = pytest.mark.filterwarnings("error::torchnlme.SpeedWarning")


def level(shift=lambda p, x: 0 * x.time, **options):
    return build(
        lambda m, p, x: m.error(p.level + shift(p, x)),
        level=nlme.Normal(1.0, 0.5, **options),
        error=nlme.AdditiveError(0.5),
    )


def with_outcomes(frame, *groups):
    """Noise on every row, and a random effect for each of these groupings of the rows."""
    rng, codes = np.random.default_rng(0), [frame.groupby(group).ngroup().to_numpy() for group in groups]
    effects = sum(rng.normal(0, 0.5, code.max() + 1)[code] for code in codes)
    return frame.assign(y=1 + effects + rng.normal(0, 0.5, len(frame)))


def assert_least_squares(fit, frame, factors):
    """With the same rows for all, the maximum is that of a regression of the subjects' means."""
    subjects = frame.groupby("id").mean()
    terms = pd.get_dummies(subjects[factors].astype(int), columns=factors, drop_first=True, dtype=float).assign(one=1.0)
    residuals = subjects["y"] - terms @ np.linalg.lstsq(terms, subjects["y"])[0]
    count, rows = len(subjects), len(frame) // len(subjects)
    between = rows * np.mean(residuals**2)
    within = frame.groupby("id")["y"].var().mean()
    loglik = -0.5 * count * (rows * np.log(2 * np.pi * np.e) + np.log(between) + (rows - 1) * np.log(within))
    assert fit.converged
    assert len(fit.estimates) == terms.shape[1] + 2
    assert fit.loglik == pytest.approx(loglik, abs=0.05)


@pytest.mark.parametrize("sites", [*range(2, 24), 62, 150])
def test_any_number_of_parameters(sites):
    subjects = 4 * sites + 20
    frame = with_outcomes(design(subjects, range(3), site=np.arange(subjects) % sites), "id")
    assert_least_squares(nlme.fit(level(covariates={"factor(site)": 0.0}), frame), frame, ["site"])


def test_three_hundred_parameters():
    number = np.arange(1500)
    frame = with_outcomes(design(1500, range(3), site=number % 150, batch=number % 149), "id")
    model = level(covariates={"factor(site)": 0.0, "factor(batch)": 0.0})
    assert_least_squares(nlme.fit(model, frame), frame, ["site", "batch"])


def by_occasion(occasions, subjects=10):
    frame = design(subjects, range(2 * occasions)).assign(occ=lambda f: f["time"] // 2)
    return with_outcomes(frame, "id", ["id", "occ"])


@pytest.mark.parametrize("occasions", [13, 100])
def test_any_number_of_occasions(occasions):
    """A balanced nested design has its maximum in closed form, from the mean squares of its three strata."""
    frame = by_occasion(occasions)
    y = frame["y"].to_numpy().reshape(10, occasions, 2)
    within = y.var(2, ddof=1).mean()
    occasion = (y.mean(2).var(1, ddof=1).mean() * 2 - within) / 2
    subject = y.mean((1, 2)).var() - (within + 2 * occasion) / (2 * occasions)
    covariance = subject + occasion * np.kron(np.eye(occasions), np.ones((2, 2))) + within * np.eye(2 * occasions)
    fit = nlme.fit(level(iov=0.5), frame)
    assert fit.converged
    assert fit.loglik == pytest.approx(sum(normal_logpdf(own.ravel(), y.mean(), covariance) for own in y), abs=0.05)


@pytest.mark.parametrize(
    ("function", "usual", "rare", "values"),
    [
        pytest.param(lambda c: 1.0 * (torch.log10(c) >= 3), 100, 1000, (0, 1), id="log10"),
        pytest.param(lambda c: c // 0.1, 0.25, 0.5, (2, 4), id="floor division"),
        pytest.param(lambda c: c % 0.1, 0.25, 0.5, (0.05, 0.1), id="remainder"),
        pytest.param(lambda c: 1.0 * (c ** (1 / 3) >= 2), 1, 8, (0, 1), id="cube root"),
    ],
)
def test_an_exact_edge_that_few_subjects_are_on(function, usual, rare, values):
    """The check against plain torch tries a few subjects only, so it would not see these."""
    frame = design(60, [0, 1], c=[usual] * 50 + [rare] * 6 + [usual] * 4)
    got = nlme.predict(level(lambda p, x: function(x.c)), frame)
    np.testing.assert_allclose(got, 1 + np.where(frame["c"] == rare, values[1], values[0]), rtol=1e-12)


def last_amount(rates, states, frame):
    model = level(lambda p, x: nlme.ode(rates, p, x, initial=[0.0] * states)[:, -1] - p.level)
    return nlme.predict(model, frame).iloc[-1]


@pytest.mark.parametrize("start", [0.0, 168.0, 1e5])
def test_an_input_into_empty_compartments_does_not_depend_on_the_clock(start):
    def transit(elapsed, a, exp):
        scaled = 6.5 * elapsed
        return [1500 * (scaled + 1e-5) ** 1.98 * exp(-scaled) - a[0], a[0] - 0.37 * a[1]]

    def rates(t, a, p, x):
        # At the start itself this jumps, as the time after dose of a control stream often does.
        return transit(torch.where(t > x.start, t - x.start, t), a, torch.exp)

    expected = integrate.solve_ivp(transit, (0, 1), [0.0, 0.0], args=(np.exp,), rtol=1e-11, atol=1e-12).y[1, -1]
    assert last_amount(rates, 2, design(1, [start, start + 1], start=start)) == pytest.approx(expected, rel=2e-5)


@pytest.mark.parametrize("shape", [0.3, 0.5, 0.8, 1.0, 1.2, 1.6, 2.5, 6.0])
def test_a_weibull_hazard_from_time_zero(shape):
    """Below a shape of 1 the hazard is infinite there."""

    def hazard(t, a, p, x):
        return [x.power / 80 * (t / 80) ** (x.power - 1)]

    assert last_amount(hazard, 1, design(1, [0, 100], power=shape)) == pytest.approx(1.25**shape, rel=1e-4)


@pytest.fixture
def kernels(monkeypatch):
    """Those compiled so far, with none kept from other tests."""
    made = []

    def counted(*args):
        made.append(Kernel(*args))
        return made[-1]

    monkeypatch.setattr(compiled, "_kernels", OrderedDict())
    monkeypatch.setattr(compiled, "Kernel", counted)
    return made


def curve(correlate=(), iov=None, covariates=None):
    return build(
        lambda m, p, x: m.error(p.base + p.slope * torch.sin(x.time) + p.bend * torch.cos(x.time)),
        correlate,
        base=nlme.Normal(1.0, 0.5, covariates=covariates or {}, **({"iov": iov} if iov else {})),
        slope=nlme.Normal(1.0, 0.5),
        bend=nlme.Normal(1.0, 0.5),
        error=nlme.AdditiveError(0.5),
    )


def curve_data(occasions=2):
    rng = np.random.default_rng(0)
    frame = design(40, range(4 * occasions), wt=rng.uniform(50, 90, 40), site=np.arange(40) % 3)
    return nlme.simulate(curve(iov=0.5), frame.assign(occ=frame["time"] // 4), seed=1)


@pytest.mark.parametrize("method", ["saem", "focei"])
@pytest.mark.parametrize(
    ("before", "after", "occasions"),
    [
        pytest.param({}, {"covariates": {"log(wt/70)": 0.0, "factor(site)": 0.0}}, 2, id="covariates"),
        pytest.param({}, {"correlate": ("base", "slope", "bend")}, 2, id="a block"),
        pytest.param({"correlate": ("base", "slope")}, {"correlate": ("slope", "bend")}, 2, id="another block"),
        pytest.param({"iov": 0.5}, {"iov": 0.5}, 7, id="occasions"),
    ],
)
def test_changing_the_population_model_compiles_nothing(kernels, before, after, occasions, method):
    frames = curve_data(), curve_data(occasions)
    kernels.clear()
    first = nlme.fit(curve(**before), frames[0], method)
    assert kernels
    kernels.clear()
    second = nlme.fit(curve(**after), frames[1], method)
    assert not kernels
    assert second.converged
    assert second.loglik != first.loglik
