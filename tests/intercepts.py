"""A random intercept on a balanced design, whose likelihood and maximum have closed forms."""

import numpy as np
import pandas as pd
from support import build

import torchnlme as nlme

ROWS = 4


def outcomes(subjects=16, omega=1.5, seed=3):
    rng = np.random.default_rng(seed)
    return rng.normal(10, omega, (subjects, 1)) + rng.normal(0, 1, (subjects, ROWS))


def frame_of(y, **columns):
    by_subject = {"id": np.arange(len(y))} | columns
    return pd.DataFrame({name: np.repeat(values, ROWS) for name, values in by_subject.items()}).assign(y=y.ravel())


def intercept(**declarations):
    parts = {"level": nlme.Normal(8.0), "error": nlme.AdditiveError(2.0)} | declarations
    return build(lambda m, p, x: m.error(p.level + 0 * x.id), **parts)


def loglik(y, level, omega, a):
    between, n = a**2 + ROWS * omega**2, len(y)
    squares = ROWS * n * (y.var(1).mean() / a**2 + (y.mean(1).var() + (y.mean() - level) ** 2) / between)
    return -0.5 * (ROWS * n * np.log(2 * np.pi) + (ROWS - 1) * n * np.log(a**2) + n * np.log(between) + squares)


def estimates(y):
    within = y.var(1, ddof=1).mean()
    between = y.mean(1).var() - within / ROWS
    return np.array([y.mean(), between**0.5, within**0.5] if between > 0 else [y.mean(), 0, y.std()])
