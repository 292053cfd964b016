import functools

import numpy as np
import pytest
import torch
from intercepts import frame_of, intercept, outcomes
from scipy import stats
from support import build, design, lines, lines_data

import torchnlme as nlme
from torchnlme._refitting.candidates import Candidate
from torchnlme._refitting.judging import Fall, Judge, Rule

TERMS = ["a", "b", "c", "site"]
PAIRS = {(name, term) for name in ("V", "k") for term in TERMS}


def decay(terms=()):
    def covariates(name):
        return {term: beta for (owner, term), beta in dict(terms).items() if owner == name}

    return build(
        lambda m, p, x: m.error(100 / p.V * torch.exp(-p.k * x.time)),
        V=nlme.LogNormal(10.0, 0.25, covariates("V")),
        k=nlme.LogNormal(0.2, 0, covariates("k")),
        error=nlme.ProportionalError(0.15),
    )


def study(seed):
    rng = np.random.default_rng(seed)
    columns = dict(zip("abc", rng.normal(size=(3, 50)) + rng.normal(size=50)), site=rng.choice(list("xyz"), 50))
    truth = {("V", "a"): 0.12, ("V", "site=z"): 0.25, ("k", "b"): 0.03}
    return nlme.simulate(decay(truth), design(50, [0.5, 2, 5, 9], **columns), seed=seed)


def refitting_all(frame, method, score, enters, stays):
    @functools.cache
    def fit(chosen):
        return nlme.fit(decay(dict.fromkeys(sorted(chosen), 0.0)), frame, method)

    chosen = frozenset()
    while (
        min((scores := {each: score(fit(chosen), fit(chosen | {each})) for each in PAIRS - chosen}).values()) < enters
    ):
        chosen |= {min(scores, key=scores.get)}
    while max((scores := {each: score(fit(chosen - {each}), fit(chosen)) for each in chosen}).values()) > stays:
        chosen -= {max(scores, key=scores.get)}
    return fit(chosen)


def p_value(small, large):
    return stats.chi2.sf(2 * (large.loglik - small.loglik), len(large.estimates) - len(small.estimates))


@pytest.mark.parametrize(
    ("seed", "method", "criterion"), [(0, "saem", "lrt"), (1, "focei", "lrt"), (2, "saem", "bicc")]
)
def test_the_result_is_that_of_refitting_every_candidate(seed, method, criterion):
    frame = study(seed)
    rule = (p_value, 0.05, 0.01) if criterion == "lrt" else (lambda small, large: large.bicc - small.bicc, 0, 0)
    expected = refitting_all(frame, method, *rule)
    search = nlme.search_covariates(decay(), frame, {"V": TERMS, "k": TERMS}, method=method, criterion=criterion)
    assert set(search.fit.estimates.index) == set(expected.estimates.index)
    assert search.fit.loglik == pytest.approx(expected.loglik, abs=0.1)
    steps = search.steps
    assert set(steps["how"]) == {"refitted", "screened"} and set(steps.loc[steps["term"] == "site", "df"]) == {2}
    assert steps.loc[steps["chosen"], "change"].sum() == pytest.approx(
        search.fit.ofv - nlme.fit(decay(), frame, method).ofv, abs=0.2
    )
    np.testing.assert_allclose(steps["p"], stats.chi2.sf(steps["change"].abs(), steps["df"]), atol=0.05)


def test_changes_are_those_of_regression_and_a_term_can_leave_again():
    """The subjects' means follow a linear model, in which `both` is best alone, and useless beside `a` and `b`."""
    rng = np.random.default_rng(0)
    a, b, noise = rng.normal(size=(3, 60))
    columns, y = {"a": 50 + a, "b": b, "both": a + b + 0.7 * noise}, outcomes(60, 0.5) + (a + b)[:, None]
    steps = nlme.search_covariates(intercept(), frame_of(y, **columns), {"level": list(columns)}).steps
    path = steps[steps["chosen"]]
    assert (path["term"].iloc[[0, -1]].tolist(), path["phase"].iloc[-1]) == (["both", "both"], "backward")

    def deviance(*names):
        return 60 * np.log(np.linalg.lstsq(np.column_stack([np.ones(60), *map(columns.get, names)]), y.mean(1))[1][0])

    expected = [deviance("both") - deviance(), deviance("a", "b") - deviance("a", "b", "both")]
    np.testing.assert_allclose(path["change"].iloc[[0, -1]], expected, atol=0.05)


def test_candidates_that_cannot_be_tried_are_named_and_no_subject_is_dropped():
    wt = np.arange(16.0)
    frame = frame_of(outcomes(), wt=wt, pounds=2.2 * wt + 1, same=np.ones(16), age=np.where(wt == 3, np.nan, wt**2))
    model = intercept(level=nlme.Normal(8.0, covariates={"wt": 0.0}))
    with pytest.warns(nlme.DataWarning) as caught:
        search = nlme.search_covariates(model, frame, {"level": ["pounds", "same", "age"]})
    for warning, message in zip(
        caught,
        ["pounds on level. It is collinear with wt", "same for every", "(subject 3): age is missing"],
        strict=True,
    ):
        assert message in str(warning.message) and message in repr(search)
    assert set(search.steps["how"]) == {"skipped"} and len(search.fit.individual) == 16
    with pytest.raises(nlme.DataError, match="no column 'wieght'"):
        nlme.search_covariates(model, frame, {"level": ["log(wieght)"]})
    with pytest.raises(nlme.ModelError, match="'CL', which takes no covariates"):
        nlme.search_covariates(model, frame, {"CL": ["wt"]})


def test_a_covariate_of_the_classes_under_priors():
    frame = lines_data(subjects=150)
    slopes = frame.groupby("id").apply(lambda rows: np.polyfit(rows["time"], rows["y"], 1)[0])
    noise = np.random.default_rng(1).normal(size=(2, 150))
    frame = frame.assign(marker=frame["id"].map(slopes + noise[0]), other=noise[1][frame["id"]])
    priors = {"error.a": torch.distributions.Gamma(4.0, 4.0)}
    search = nlme.search_covariates(lines(), frame, {"group": ["marker", "other"]}, priors=priors)
    expected = nlme.fit(lines(covariates={"marker": 0.0}), frame, priors=priors)
    assert (
        search.fit.ofv == pytest.approx(expected.ofv, abs=0.2)
        and "beta_group[1]_other" not in search.fit.estimates.index
    )


@pytest.mark.filterwarnings("ignore:In doubt")
def test_a_close_call_gets_more_points():
    frame = study(0)
    usual = nlme.search_covariates(decay(), frame, {"V": ["c"]}, forward=0.999, backward=1).steps.iloc[0]
    close = nlme.search_covariates(decay(), frame, {"V": ["c"]}, forward=usual["p"], backward=1).steps.iloc[0]
    assert close["error"] < max(usual["error"] / 2, 0.005) and close["change"] == pytest.approx(
        usual["change"], abs=0.1
    )


def test_the_judge_knows_when_noise_could_decide():
    judge = Judge(Rule(0.05, 0.01, "lrt"), [Candidate("V", "x", {}, {}, ["b"] * df, "") for df in (1, 1, 3)], [50] * 3)
    assert judge.verdict({0: Fall(3.9, 0.001), 1: Fall(3.0, 0.1), 2: Fall(7.7, 0.001)}, "forward") == (0, [])
    assert judge.verdict({0: Fall(3.9, 0.1)}, "forward") == (0, [0])
    assert judge.verdict({0: Fall(20.0, 0.1), 1: Fall(20.1, 0.001)}, "forward") == (1, [0])
    assert judge.verdict({0: Fall(3000.0, 0.1), 2: Fall(3005.0, 0.1)}, "forward") == (0, [])
    assert judge.verdict({0: Fall(6.0, 0.01), 1: Fall(7.0, 0.01)}, "backward") == (0, [])
