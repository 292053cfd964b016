import numpy as np
import pytest
import torch
from scipy import optimize, stats
from support import (
    Line,
    Oral,
    assert_at_maximum,
    build,
    constant,
    density_of,
    design,
    line_data,
    line_loglik,
    normal_logpdf,
    oral_curve,
    oral_data,
)
from torch import distributions as dist

import torchnlme as nlme
from torchnlme._estimators.approximate import Approximated

METHODS = ["fo", "foce", "focei", "laplace"]


@pytest.mark.parametrize("method", METHODS)
def test_all_are_exact_for_a_linear_model(method):
    frame = line_data()
    assert_at_maximum(nlme.fit(Line(), frame, method), line_loglik(frame), within=0.005)


def combined():
    model = Oral()
    model.error = nlme.CombinedError(0.5, 0.15)
    return model


def by_hand(rows, method):
    """The subject's objective from its definition, with derivatives by differences."""
    omega, y = np.diag([0.5, 0.2, 0.3]) ** 2, rows["y"].to_numpy()

    def f(eta):
        return oral_curve(*np.exp(eta) * [1, 8, 0.1], rows["time"].to_numpy(), np.exp)

    def sd(eta):
        return np.hypot(0.5, 0.15 * f(eta if method in ("focei", "laplace") else 0 * eta))

    def slopes(function, eta):
        return np.array([(function(eta + step) - function(eta - step)) / 2e-4 for step in 1e-4 * np.eye(3)])

    def joint(eta):
        return stats.norm.logpdf(y, f(eta), sd(eta)).sum() + normal_logpdf(eta, 0, omega)

    eta = np.zeros(3)
    if method == "fo":
        return normal_logpdf(y, f(eta), slopes(f, eta).T @ omega @ slopes(f, eta) + np.diag(sd(eta) ** 2))
    eta = optimize.minimize(lambda eta: -joint(eta), eta, jac=lambda eta: -slopes(joint, eta), tol=1e-8).x
    G, H = slopes(f, eta) / sd(eta), slopes(sd, eta) / sd(eta)
    curvature = (
        -slopes(lambda eta: slopes(joint, eta), eta)
        if method == "laplace"
        else np.linalg.inv(omega) + G @ G.T + 2 * H @ H.T
    )
    return joint(eta) - 0.5 * np.linalg.slogdet(curvature / (2 * np.pi))[1]


@pytest.mark.parametrize("method", METHODS)
def test_objectives_and_their_exact_gradients(method):
    frame = oral_data(5)
    with density_of(combined(), frame) as density:
        estimator, theta = Approximated(density, method, torch.Generator()), density.coordinates.start
        point = estimator.at(theta, None)
        slopes = [
            (estimator.at(theta + step, point).loglik - estimator.at(theta - step, point).loglik) / 2e-5
            for step in 1e-5 * torch.eye(8)
        ]
    assert point.loglik == pytest.approx(sum(by_hand(rows, method) for _, rows in frame.groupby("id")), abs=1e-4)
    np.testing.assert_allclose(point.score, slopes, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_without_random_effects_they_are_extended_least_squares(method):
    frame = line_data()
    model = build(
        lambda m, p, x: m.error(p.a + p.b * x.time), a=constant(5), b=constant(0), error=nlme.ProportionalError(1)
    )

    def loglik(v):
        mean = v[0] + v[1] * frame["time"]
        return stats.norm.logpdf(frame["y"], mean, v[2] * mean)

    assert_at_maximum(nlme.fit(model, frame, method), loglik, within=0.005)


def test_an_exponential_error_is_fitted_on_the_log_scale():
    model, frame = Oral(), oral_data().query("y > 0")
    model.error = nlme.ExponentialError(0.2)
    logged = Oral(a=0.2)
    logged.__class__ = type(
        "Logged", (Oral,), {"forward": lambda m, p, x: m.error(oral_curve(p.ka, p.V, p.k, x.time).log())}
    )
    one, other = nlme.evaluate(model, frame, "foce"), nlme.evaluate(logged, frame.assign(y=np.log(frame["y"])), "foce")
    assert one.loglik == pytest.approx(other.loglik - np.log(frame["y"]).sum())
    np.testing.assert_allclose(one.table("CWRES"), other.table("CWRES"), atol=1e-6)


def test_only_laplace_serves_other_outcomes():
    counts = build(lambda m, p, x: dist.Poisson(p.a), a=nlme.LogNormal(20.0, 0.5))
    frame = nlme.simulate(counts, design(40, range(5)))
    assert nlme.fit(counts, frame, "laplace").loglik == pytest.approx(nlme.fit(counts, frame).loglik, abs=0.1)
    with pytest.raises(nlme.ModelError, match="returns Poisson. Use 'laplace'"):
        nlme.fit(counts, frame, "focei")
    with pytest.raises(nlme.ModelError, match="censored"):
        nlme.fit(Oral(), oral_data().assign(cens=lambda f: 1 * (f["y"] < 1)), "fo")


@pytest.mark.parametrize("method", METHODS)
def test_a_poor_start(method):
    poor, good = (nlme.fit(model, oral_data(), method) for model in (Oral(5, 40, 0.02, (1, 1, 1), 5), Oral()))
    assert poor.converged
    assert poor.ofv == pytest.approx(good.ofv, abs=1e-4)
