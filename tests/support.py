"""Models, data and independent answers that several test files share."""

import itertools
from contextlib import contextmanager

import numpy as np
import pandas as pd
import torch
from scipy import optimize, special, stats

import torchnlme as nlme
from torchnlme._data import as_records
from torchnlme._density.model_density import ModelDensity
from torchnlme._density.session import running


def build(forward, correlate=(), **declarations):
    """A model from `forward(self, p, x)` and its attributes."""
    model = type("Built", (nlme.Model,), {"forward": forward})()
    for name, declaration in declarations.items():
        setattr(model, name, declaration)
    if correlate:
        model.correlate(*correlate)
    return model


def constant(value):
    return nlme.Normal(value, omega=0)


@contextmanager
def density_of(model, frame):
    with running():
        yield ModelDensity(model, as_records(frame), torch.device("cpu"))


def design(subjects, times, **columns):
    """Each of `columns` has one value a subject, or one for all."""
    frame = pd.DataFrame({"id": np.repeat(np.arange(subjects), len(times)), "time": np.tile(times, subjects) * 1.0})
    return frame.assign(**{name: np.repeat(np.broadcast_to(v, subjects), len(times)) for name, v in columns.items()})


def oral_curve(ka, V, k, time, exp=torch.exp):
    return 100 * ka / (V * (ka - k)) * (exp(-k * time) - exp(-ka * time))


class Oral(nlme.Model):
    def __init__(self, ka=1.0, V=8.0, k=0.1, omegas=(0.5, 0.2, 0.3), a=0.7):
        super().__init__()
        self.ka, self.V, self.k = (nlme.LogNormal(*each) for each in zip((ka, V, k), omegas))
        self.error = nlme.AdditiveError(a)

    def forward(self, p, x):
        return self.error(oral_curve(p.ka, p.V, p.k, x.time))


def oral_data(subjects=30, seed=0):
    rng, frame = np.random.default_rng(seed), design(subjects, [0.5, 1, 2, 4, 6, 9, 12, 24])
    ka, V, k = np.exp(np.log([1, 8, 0.1]) + [0.5, 0.2, 0.3] * rng.standard_normal((subjects, 3)))[frame["id"]].T
    return frame.assign(y=oral_curve(ka, V, k, frame["time"], np.exp) + 0.7 * rng.standard_normal(len(frame)))


class Line(nlme.Model):
    def __init__(self, start=None, omegas=(1.0, 1.0), error=None):
        super().__init__()
        self.base, self.slope = nlme.Normal(5.0, omegas[0]), nlme.Normal(0.0, omegas[1])
        self.correlate("base", "slope", start=start)
        self.error = error or nlme.AdditiveError(1.0)

    def forward(self, p, x):
        return self.error(p.base + p.slope * x.time)


def line_data(subjects=30, seed=0, omegas=(2.0, 0.7), correlation=0.4):
    """Subjects have two to six rows."""
    rng, frame = np.random.default_rng(seed), design(subjects, range(6))
    z = rng.standard_normal((2, subjects))[:, frame["id"]]
    base, slope = 10 + omegas[0] * z[0], 1 + omegas[1] * (correlation * z[0] + np.sqrt(1 - correlation**2) * z[1])
    frame["y"] = base + slope * frame["time"] + rng.standard_normal(len(frame))
    return frame[frame["time"] < 2 + frame["id"] % 5].reset_index(drop=True)


def line_moments(rows, base, slope, omega_base, omega_slope, correlation, a):
    X = np.column_stack([np.ones(len(rows)), rows["time"]])
    cross = correlation * omega_base * omega_slope
    omega = np.array([[omega_base**2, cross], [cross, omega_slope**2]])
    return X, omega, X @ [base, slope], X @ omega @ X.T + a**2 * np.eye(len(rows))


def line_loglik(frame):
    """The closed form, for each subject."""
    subjects = [rows.to_records() for _, rows in frame.groupby("id")]

    def each(values):
        moments = [line_moments(rows, *values)[2:] for rows in subjects]
        return np.array([normal_logpdf(rows["y"], *pair) for rows, pair in zip(subjects, moments)])

    return each


TIMES = np.arange(4.0)


def lines(slopes=(0.0, 1.0), shares=(0.5, 0.5), **mixture):
    """Each class has its own slope, and all share a random intercept."""
    return build(
        lambda m, p, x: m.error(p.base + p[f"slope{int(p.group)}"] * x.time),
        group=nlme.Mixture(*shares, **mixture),
        base=nlme.Normal(5.0),
        **{f"slope{k}": constant(slope) for k, slope in enumerate(slopes)},
        error=nlme.AdditiveError(1.0),
    )


def lines_data(slopes=(-0.3, 0.9), shares=(0.65, 0.35), subjects=80, seed=0, effect=0.0):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=subjects)
    odds = np.array(shares) * np.exp(effect * z[:, None] * (np.arange(len(shares)) > 0))
    classes = np.array([rng.choice(len(shares), p=each / each.sum()) for each in odds])
    frame = design(subjects, TIMES, z=z, base=rng.normal(10, 1.5, subjects), slope=np.array(slopes)[classes])
    return frame.assign(y=rng.normal(frame["base"] + frame["slope"] * frame["time"], 0.8))


def by_class(frame, base, slopes, omega, a):
    """`[subjects, classes]` log densities."""
    y, covariance = frame["y"].to_numpy().reshape(-1, 4), omega**2 + a**2 * np.eye(4)
    return np.column_stack([stats.multivariate_normal.logpdf(y, base + slope * TIMES, covariance) for slope in slopes])


def normal_logpdf(y, mean, covariance):
    return -0.5 * ((y - mean) @ np.linalg.solve(covariance, y - mean) + np.linalg.slogdet(2 * np.pi * covariance)[1])


def grid_loglik(frame, log_density, dimension=1, points=161):
    """Each subject's log likelihood by the trapezoid rule. `log_density(columns, z)` is `[rows, points of z]`."""
    axis = np.linspace(-6.5, 6.5, points)
    z = np.array(list(itertools.product(axis, repeat=dimension))).T
    rows = log_density({name: column.to_numpy()[:, None] for name, column in frame.items()}, z)
    joint = pd.DataFrame(rows).groupby(frame["id"].to_numpy()).sum().to_numpy() + stats.norm.logpdf(z).sum(0)
    return special.logsumexp(joint, axis=1) + dimension * np.log(axis[1] - axis[0])


def differences(function, point, steps):
    """The gradient and Hessian, by central differences."""
    shifts, size = np.diag(steps), len(point)
    gradient = np.array([(function(point + h) - function(point - h)) / (2 * h.sum()) for h in shifts])
    second = np.empty((size, size))
    for i, j in itertools.combinations_with_replacement(range(size), 2):
        corners = [a * b * function(point + a * shifts[i] + b * shifts[j]) for a in (1, -1) for b in (1, -1)]
        second[i, j] = second[j, i] = sum(corners) / (4 * steps[i] * steps[j])
    return gradient, second


def assert_at_maximum(fit, loglik, within=0.07):
    """`loglik(values)` is an independent likelihood of the free estimates, in their order."""
    free = fit.estimates[~fit.estimates["fixed"]]
    values, se = free["estimate"].to_numpy(), free["se"].to_numpy()
    gradient, second = differences(lambda point: np.sum(loglik(point)), values, 0.02 * se)
    covariance = np.linalg.inv(-second)
    assert fit.converged
    assert np.abs(covariance @ gradient / se).max() < within
    np.testing.assert_allclose(se, np.sqrt(covariance.diagonal()), rtol=0.05)
    assert abs(fit.loglik - np.sum(loglik(values))) < 5 * fit.loglik_se + 2e-3


def maximum(loglik, start):
    result = optimize.minimize(lambda point: -np.sum(loglik(point)), start, method="BFGS")
    return result.x, -result.fun


def assert_same_fit(one, other, within=0.08):
    gaps = (one.estimates["estimate"] - other.estimates["estimate"]).abs() / one.estimates["se"]
    assert other.converged
    assert gaps.max() < within
    np.testing.assert_allclose(other.estimates["se"], one.estimates["se"], rtol=0.05)


def assert_recovers(fit, truth):
    """`truth` is the model that the data was simulated from, as `evaluate` would list it."""
    gaps = (fit.estimates["estimate"] - pd.Series(truth)) / fit.estimates["se"]
    assert fit.converged
    assert gaps[list(truth)].abs().max(skipna=False) < 3.5, gaps
