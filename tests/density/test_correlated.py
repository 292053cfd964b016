"""`nlme.correlated` against dense multivariate normal algebra."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import linalg, optimize
from support import assert_at_maximum, assert_recovers, build, constant, density_of, design, differences, normal_logpdf

import torchnlme as nlme
from torchnlme._density.jobs import GRADIENT, VALUE, form_job, hessian_job, product_job

pytestmark = pytest.mark.filterwarnings("error::torchnlme.SpeedWarning", "ignore:.*L2 is missing")
ROUTES = pytest.mark.parametrize("compiled", [True, False])
START = np.array([2.0, 0.3, 0.2, 0.6])  # level, k, b, r
OMEGAS = np.array([0.3, 0.05])


def pieces(level, k, b, r, time, kind, lib=np):
    """Three analytes, whose loadings depend on the random effects."""
    mean = level * lib.exp(-k * time * kind / 2)
    return mean, [b * mean * lib.where(kind == 1, 1.0 + 0 * r, r), b * mean * (kind > 1), 0.1 * (kind == 3) + 0 * mean]


def forward(m, p, x):
    return nlme.correlated(*pieces(p.level, p.k, p.b, p.r, x.time, x.kind, torch), by=x.L2)


def model(forward=forward, **more):
    level, k = map(nlme.Normal, START, OMEGAS)
    return build(forward, level=level, k=k, b=constant(START[2]), r=constant(START[3]), **more)


def moments(rows, values):
    mean, loadings = pieces(*values, rows["time"].to_numpy(), rows["kind"].to_numpy())
    group = (rows["L2"] != rows["L2"].shift()).cumsum().to_numpy()
    return mean, np.transpose(loadings) @ loadings * (group[:, None] == group)


def study(subjects=4, endpoints=True):
    """With a row that is not scored inside a group, a label that comes back, and labels that are missing."""
    rows = {
        "time": [0, 0, 0, 0, 1, 1, 3, 4, 4, 6, 6.0],
        "kind": [1, 2, 2, 3, 2, 1, 1, 1, 3, 1, 2],
        "L2": [1, 7, 1, 1, 2, 2, 1, np.nan, np.nan, 1, 1],
        "mdv": [0, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0],
    }
    rng, frames = np.random.default_rng(0), []
    for subject in range(subjects):
        frame = pd.DataFrame(rows).assign(id=subject, y=np.nan).iloc[: 11 - subject % 2]
        values = START + np.append(OMEGAS * rng.standard_normal(2), [0, 0])
        frame.loc[frame["mdv"] == 0, "y"] = rng.multivariate_normal(*moments(frame[frame["mdv"] == 0], values))
        frames.append(frame)
    frame = pd.concat(frames, ignore_index=True)
    return frame.assign(dvid=frame["kind"]) if endpoints else frame


def scored(frame):
    return [rows for _, rows in frame[frame["mdv"] == 0].groupby("id")]


def slopes(function, point, step=1e-5):
    return np.array([(function(point + h) - function(point - h)) / (2 * step) for h in step * np.eye(len(point))])


def information(rows, values, interaction=True, spread_at=None):
    precision = np.linalg.inv(moments(rows, values if spread_at is None else spread_at)[1])
    G = slopes(lambda at: moments(rows, at)[0], values)
    changes = precision @ slopes(lambda at: moments(rows, at)[1], values)
    return G @ precision @ G.T + interaction * 0.5 * np.einsum("pij,qji->pq", changes, changes)


@ROUTES
@pytest.mark.parametrize("endpoints", [True, False])
def test_likelihood_derivatives_and_information(endpoints, compiled):
    frame, point = study(2, endpoints), START * 1.1
    with density_of(model(), frame) as density:
        assert density.is_compiled
        density._compiled = density._compiled if compiled else None
        order = np.argsort(density.table.subjects)
        at, mean, directions = torch.tensor(point)[None, None], torch.tensor(START)[None, None], torch.eye(4)[None]
        first = density.run(GRADIENT, at)[order, 0]
        second = density.run(hessian_job("hessian"), at, directions, mean)[order, :, 1:]
        expected, held = (
            density.run(product_job(kind), at, directions, mean)[order, :, 1:]
            for kind in ("expected", "no interaction")
        )
        along = np.array([0.3, -0.1, 0.2, 0.5])
        third = density.run(form_job("expected"), at, torch.tensor(along)[None, None], mean)[order, 0, 1:5]
    for number, rows in enumerate(scored(frame)):

        def loglik(values, rows=rows):
            return normal_logpdf(rows["y"].to_numpy(), *moments(rows, values))

        def form(values, rows=rows):
            return 0.5 * along @ information(rows, values) @ along

        gradient, hessian = differences(loglik, point, np.full(4, 2e-5))
        np.testing.assert_allclose(first[number], [loglik(point), *gradient], rtol=1e-5)
        np.testing.assert_allclose(second[number], -hessian, rtol=1e-4, atol=1e-3)
        np.testing.assert_allclose(expected[number], information(rows, point), rtol=1e-6, atol=1e-6)
        np.testing.assert_allclose(held[number], information(rows, point, False, START), rtol=1e-6, atol=1e-6)
        np.testing.assert_allclose(third[number], slopes(form, point, 1e-4), rtol=1e-4, atol=1e-4)


def at_eta(u):
    return START + np.append(OMEGAS * u, [0, 0])


def objective(rows, method):
    """NONMEM's, and the mode."""
    y = rows["y"].to_numpy()

    def deviance(u):
        mean, covariance = moments(rows, at_eta(u))
        covariance = moments(rows, START)[1] if method == "foce" else covariance
        return -2 * normal_logpdf(y, mean, covariance) - len(y) * np.log(2 * np.pi) + u @ u

    if method == "fo":
        G = slopes(lambda u: moments(rows, at_eta(u))[0], np.zeros(2))
        mean, covariance = moments(rows, START)
        return -2 * normal_logpdf(y, mean, covariance + G.T @ G) - len(y) * np.log(2 * np.pi), None
    u = optimize.minimize(deviance, np.zeros(2), jac="3-point", tol=1e-9).x
    if method == "laplace":
        curvature = differences(deviance, u, np.full(2, 1e-3))[1] / 2
    else:
        own = information(rows, at_eta(u), method == "focei", START if method == "foce" else None)
        curvature = np.eye(2) + own[:2, :2] * np.outer(OMEGAS, OMEGAS)
    return deviance(u) + np.linalg.slogdet(curvature)[1], u


@pytest.mark.parametrize("method", ["fo", "foce", "focei", "laplace"])
def test_nonmems_objectives(method):
    frame = study()
    expected = sum(objective(rows, method)[0] for rows in scored(frame))
    assert nlme.evaluate(model(), frame, method).ofv == pytest.approx(expected, abs=1e-4)


def test_weighted_residuals():
    frame = study()
    fit = nlme.evaluate(model(), frame, "focei")
    table = fit.table("IWRES", "NWRES", "WRES", "CWRES", "CWRESI", "EWRES", "ECWRES", "NPDE", replicates=20_000)
    draws = np.random.default_rng(1).standard_normal((1500, 2))
    draws = np.concatenate([draws, -draws])
    for rows in scored(frame)[:2]:
        y, mode, zero = rows["y"].to_numpy(), objective(rows, "focei")[1], np.zeros(2)
        group = (rows["L2"] != rows["L2"].shift()).cumsum().to_numpy()
        together = group[:, None] == group

        def both(u, rows=rows):
            mean, loadings = pieces(*at_eta(u), rows["time"].to_numpy(), rows["kind"].to_numpy())
            return np.stack([mean, *loadings])

        def weighted(u, interaction, back, y=y, together=together):
            values, change = both(u), slopes(both, u)
            at_zero, extra = values - np.tensordot(u, change, 1), change[:, 1:].reshape(-1, len(y))
            loadings = (at_zero if back else values)[1:]
            residual = together * (loadings.T @ loadings + interaction * extra.T @ extra)
            return np.linalg.solve(linalg.sqrtm(change[:, 0].T @ change[:, 0] + residual), y - at_zero[0])

        got, (mean, covariance) = table.loc[rows.index], moments(rows, at_eta(mode))
        np.testing.assert_allclose(got["IWRES"], np.linalg.solve(np.linalg.cholesky(covariance), y - mean), atol=1e-4)
        cases = {"NWRES": (zero, 0, 0), "WRES": (zero, 1, 0), "CWRES": (mode, 0, 0), "CWRESI": (mode, 1, 1)}
        for name, case in cases.items():
            np.testing.assert_allclose(got[name], weighted(*case), atol=1e-4)
        drawn = np.array([both(u) for u in draws])
        average = together * np.einsum("dki,dkj->ij", drawn[:, 1:], drawn[:, 1:]) / len(draws)
        for name, residual in {"EWRES": average, "ECWRES": covariance}.items():
            root = linalg.sqrtm(np.cov(drawn[:, 0].T) + residual)
            np.testing.assert_allclose(got[name], np.linalg.solve(root, y - drawn[:, 0].mean(0)), atol=0.06)
    assert table["NPDE"].notna().all()
    with pytest.raises(nlme.ModelError, match="not available for nlme.correlated"):
        fit.standard_errors("linearised")


@pytest.mark.filterwarnings("ignore:.*comes back")
@pytest.mark.parametrize("endpoints", [True, False])
def test_simulation_shares_the_variates(endpoints):
    frame = study(2, endpoints).sort_values("time", kind="stable")  # The subjects' rows are interleaved.
    fixed = build(forward, **dict(zip(["level", "k", "b", "r"], map(constant, START))))
    drawn = nlme.simulate(fixed, frame, 10_000)["y"].to_numpy().reshape(10_000, -1)
    subjects = scored(frame)
    drawn = drawn[:, frame.index.get_indexer(pd.concat(subjects).index)]
    means, blocks = zip(*(moments(rows, START) for rows in subjects))
    z = np.linalg.solve(np.linalg.cholesky(linalg.block_diag(*blocks)), (drawn - np.concatenate(means)).T)
    np.testing.assert_allclose(z @ z.T / 10_000, np.eye(len(z)), atol=0.05)


def paired(m, p, x):
    second = x.dvid == 2
    return nlme.correlated(p.level + second, [torch.where(second, p.r, p.a), p.b * second], by=x.sample)


def test_the_exact_fit_of_a_linear_model():
    each = build(paired, level=nlme.Normal(5.0, 1.0), a=constant(0.5), r=constant(0.4), b=constant(0.3))
    rows = {"id": np.repeat(range(40), 6), "dvid": [1, 2] * 120, "sample": list("aabbcc") * 40}
    frame = nlme.simulate(each, pd.DataFrame(rows))
    fit = nlme.fit(each, frame)

    def loglik(values):
        v = dict(zip(fit.estimates.index, values))
        root = np.array([[v["a"], 0], [v["r"], v["b"]]])
        covariance = v["omega_level"] ** 2 + np.kron(np.eye(3), root @ root.T)
        return [
            normal_logpdf(y, v["level"] + np.arange(6) % 2, covariance) for y in frame["y"].to_numpy().reshape(-1, 6)
        ]

    assert_at_maximum(fit, loglik)


@ROUTES
def test_beside_another_endpoint(compiled):
    def beside(m, p, x):
        return {1: forward(m, p, x), 2: m.error(p.level + x.time)}

    frame = study(1).assign(dvid=lambda f: 1 + (f["kind"] == 2))
    each = model(beside, error=nlme.AdditiveError(1.0))
    first, second = (rows for _, rows in scored(frame)[0].groupby("dvid"))
    with density_of(each, frame) as density:
        density._compiled = density._compiled if compiled else None
        at = density.coordinates.inputs(density.coordinates.start, density.zeros(1, 1, 2))
        value = density.run(VALUE, at).item()
        product = density.run(product_job("expected"), at, torch.eye(5)[None], at)[0, :4, 1:5]
    own = normal_logpdf(second["y"], START[0] + second["time"], np.eye(len(second)))
    assert value == pytest.approx(own + normal_logpdf(first["y"], *moments(first, START)))
    np.testing.assert_allclose(product, information(first, START) + np.diag([len(second), 0, 0, 0]), atol=1e-4)
    if compiled:
        table = nlme.evaluate(each, frame, "focei").table("IWRES", "IRES", "CWRESI", "EWRES", "NPDE")
        np.testing.assert_allclose(table.loc[second.index, "IWRES"], table.loc[second.index, "IRES"])
        assert table.notna().all(axis=None)


def test_classes_that_are_alike_have_the_residuals_of_one():
    frame = study()
    one, two = (
        nlme.evaluate(each, frame).table("EWRES", replicates=20_000)
        for each in (model(), model(group=nlme.Mixture(0.4, 0.6)))
    )
    np.testing.assert_allclose(one, two, atol=0.06)


def remembering(m, p, x):
    return nlme.correlated(nlme.previous(x, first=0.0).y, [1.0], by=x.kind + 4 * x.time)


@pytest.mark.parametrize(
    ("forward", "change", "message"),
    [
        (forward, {"cens": lambda f: 1 * (f["kind"] == 3), "dvid": lambda f: f["kind"]}, "cannot be censored"),
        (forward, {"L2": 1}, r"row 4 \(subject 0\): .*follow from those of the earlier rows"),
        (lambda m, p, x: nlme.correlated(p.level, [0 * p.b], x.time), {}, r"row 0 \(subject 0\): .*loadings are zero"),
        (lambda m, p, x: nlme.correlated(p.level, p.b, x.L2), {}, "loadings must be a list"),
        (lambda m, p, x: nlme.correlated(p.level, [torch.ones(2)], x.L2), {}, "Each loading must be"),
        (lambda m, p, x: nlme.correlated(p.level, [p.b], "L2"), {}, "by= must have one value a row"),
        (lambda m, p, x: dict.fromkeys([1, 2], forward(m, p, x)), {"dvid": 1}, "for several endpoints"),
        (lambda m, p, x: torch.distributions.TransformedDistribution(forward(m, p, x), []), {}, "cannot be wrapped"),
    ],
)
def test_refusals(forward, change, message):
    with pytest.raises(nlme.ModelError, match=message):
        nlme.evaluate(model(forward), study(2, False).assign(**change), "laplace")


def test_memory_cannot_be_simulated():
    with pytest.raises(nlme.ModelError, match="reads its earlier outcomes"):
        nlme.simulate(model(remembering), study(2, False))


class Metabolite(nlme.Model):
    def __init__(self):
        super().__init__()
        self.k, self.km = nlme.LogNormal(0.4, 0.3), nlme.LogNormal(0.2, 0.2)
        self.b, self.r = nlme.LogNormal(0.1, 0), constant(0.7)

    def forward(self, p, x):
        amounts = nlme.ode(lambda t, a, p, x: [-p.k * a[0], p.k * a[0] - p.km * a[1]], p, x, initial=[0.0, 0.0])
        parent = x.dvid == 1
        mean = torch.where(parent, amounts[:, 0], amounts[:, 1])
        return nlme.correlated(mean, [p.b * mean * torch.where(parent, 1.0, p.r), p.b * mean * ~parent], by=x.time)


@pytest.mark.parametrize("method", ["focei", "saem"])
def test_a_parent_and_its_metabolite_through_a_solver(method):
    frame = design(30, [0, 1, 1, 3, 3, 8, 8]).assign(amt=lambda f: 10 * (f["time"] == 0), dvid=[2, *[1, 2] * 3] * 30)
    frame = nlme.simulate(Metabolite(), frame)
    fit = nlme.fit(Metabolite(), frame, method)
    assert_recovers(fit, {"k": 0.4, "km": 0.2, "b": 0.1, "r": 0.7, "omega_k": 0.3})
    drawn = [
        line.get_ydata()
        for axes in nlme.plot.individuals(fit, 0).axes
        for line in axes.lines
        if line.get_gid() == "population"
    ]
    np.testing.assert_allclose(np.transpose(drawn).ravel(), fit.table("PRED")["PRED"].iloc[:6])
    with pytest.raises(nlme.ModelError, match="leave times= out"):
        fit.forecast(frame[frame["id"] == 0], times=[2.0])
