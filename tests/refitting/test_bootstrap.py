import numpy as np
import pandas as pd
import pytest
import torch
from intercepts import estimates, frame_of, intercept, outcomes
from support import Oral, build, lines, lines_data, oral_data

import torchnlme as nlme
from torchnlme._refitting import bootstrap, climbing


def redrawn(frame, counts):
    drawn = counts.index.repeat(counts)
    return pd.concat([frame[frame["id"] == old].assign(id=new) for new, old in enumerate(drawn)])


@pytest.mark.filterwarnings("ignore:omega_level is at its bound")
@pytest.mark.parametrize("method", ["saem", "fo", "focei", "laplace"])
@pytest.mark.parametrize("omega", [1.5, 0.35, 0.0])
def test_each_replicate_is_its_own_maximum_even_on_or_off_a_bound(method, omega):
    y = outcomes(omega=omega)
    boot = nlme.fit(intercept(), frame_of(y), method).bootstrap(30)
    expected = np.array([estimates(y.repeat(counts, 0)) for counts in boot.counts.to_numpy()])
    np.testing.assert_allclose(boot.estimates ** [1, 2, 1], expected ** [1, 2, 1], atol=0.01, rtol=0.01)
    assert boot.converged.all() and (boot.counts.sum(axis=1) == 16).all()
    at_zero = boot.marks.str.contains("omega_level is at its bound, 0")
    assert at_zero[expected[:, 1] == 0].all() and not at_zero[expected[:, 1] > 0.15].any()
    assert (f"In {at_zero.sum()} of the replicates" in repr(boot)) == at_zero.any()
    np.testing.assert_allclose(boot.intervals(0.8).T, boot.estimates.quantile([0.1, 0.9]))


def counts_model():
    return build(lambda m, p, x: torch.distributions.Poisson(p.rate), rate=nlme.LogNormal(3.0, omega=0.5))


@pytest.mark.parametrize(
    ("model", "frame", "options"),
    [
        (Oral(), oral_data(), {"priors": {"V": torch.distributions.Normal(7.0, 0.3)}}),
        (Oral(), oral_data(), {"method": "focei"}),
        (lines(), lines_data(), {}),
        (counts_model(), nlme.simulate(counts_model(), oral_data().drop(columns="y")), {}),
    ],
    ids=["priors", "focei", "mixture", "counts"],
)
def test_replicates_agree_with_plain_refits(model, frame, options):
    fit = nlme.fit(model, frame, **options)
    boot = fit.bootstrap(3, seed=4)
    for number, counts in boot.counts.iterrows():
        again = nlme.fit(model, redrawn(frame, counts), **options).estimates
        assert (abs(boot.estimates.loc[number] - again["estimate"]) <= 0.1 * again["se"]).all()


def test_strata_keep_their_sizes_and_a_lost_level_has_no_estimate():
    frame = frame_of(outcomes(), site=["a"] * 10 + ["b"] * 5 + ["c"])
    fit = nlme.fit(intercept(level=nlme.Normal(8.0, covariates={"site": 0.0})), frame)
    stratified, plain = fit.bootstrap(12, by="site"), fit.bootstrap(12)
    assert (stratified.counts.iloc[:, 10:15].sum(axis=1) == 5).all() and not stratified.estimates.isna().any(axis=None)
    lost = plain.counts[15] == 0
    assert lost.any() and plain.estimates["beta_level_site=c"].isna().equals(lost)
    assert "beta_level_site=c is not identified" in repr(plain)
    with pytest.raises(nlme.DataError, match=r"subject 0\): y changes within the subject"):
        fit.bootstrap(by="y")


def test_one_seed_gives_one_answer_in_any_order_of_subjects_and_on_any_threads():
    frame, threads = oral_data(), torch.get_num_threads()
    first = nlme.fit(Oral(), frame).bootstrap(5, seed=1)
    torch.set_num_threads(1 if threads > 1 else 2)
    try:
        second = nlme.fit(Oral(), frame.sort_values(["id", "time"], ascending=[False, True])).bootstrap(7, seed=1)
    finally:
        torch.set_num_threads(threads)
    np.testing.assert_allclose(first.estimates, second.estimates[:5], rtol=1e-9)


def test_failures_and_twins_are_marked_counted_and_left_out_of_the_intervals(monkeypatch):
    fit, calls = nlme.fit(Oral(), oral_data()), []

    def refit(density, method, known, generator):
        calls.append(top := climbing.refit(density, method, known, generator))
        ka, V, k, *rest = top.estimate.theta
        changes = [{"failure": "it was made to"}, {"theta": torch.stack([k, V + k - ka, ka, *rest])}, {}]
        return top._replace(estimate=type(top.estimate)(**vars(top.estimate) | changes[min(len(calls), 3) - 1]))

    monkeypatch.setattr(bootstrap, "refit", refit)
    with pytest.warns(nlme.FitWarning, match="Of 6 replicates, 1 did not converge, 1 ended at a twin"):
        boot = fit.bootstrap(6)
    assert boot.marks[:3].tolist() == ["not converged: it was made to", "ended at a twin", ""]
    assert boot.converged.tolist() == [False] + [True] * 5 and len(boot.estimates) == 6
    np.testing.assert_allclose(boot.intervals().T, boot.estimates[2:].quantile([0.025, 0.975]))


def test_a_model_in_plain_torch():
    model = intercept()
    type(model).forward = lambda m, p, x: m.error(p.level + 0 * x.id.median())
    with pytest.warns(nlme.SpeedWarning):
        boot = nlme.fit(model, frame_of(y := outcomes())).bootstrap(2)
    np.testing.assert_allclose(boot.estimates.loc[1], estimates(y.repeat(boot.counts.loc[1], 0)), atol=0.02)


def test_simulation_can_include_the_uncertainty():
    fit = nlme.fit(intercept(), frame_of(outcomes()))
    boot, design = fit.bootstrap(40), pd.DataFrame({"id": range(2000)})
    simulated = nlme.simulate(fit.model, design, 40, uncertainty=boot).groupby("draw")["y"]
    np.testing.assert_allclose(simulated.mean(), boot.estimates["level"], atol=0.2)
    np.testing.assert_allclose(simulated.std(), np.hypot(*boot.estimates.to_numpy().T[1:]), rtol=0.07)
    with pytest.raises(nlme.ModelError, match="no values of other"):
        nlme.simulate(intercept(other=nlme.Normal(0.0)), design, uncertainty=boot)


def test_a_saved_fit_serves_unless_it_had_priors(tmp_path):
    for priors in (None, {"level": torch.distributions.Normal(9.0, 1.0)}):
        nlme.fit(intercept(), frame_of(outcomes()), priors=priors).save(tmp_path / str(bool(priors)))
    assert len(nlme.load(tmp_path / "False", intercept()).bootstrap(2).estimates) == 2
    with pytest.raises(ValueError, match="does not hold its priors"):
        nlme.load(tmp_path / "True", intercept()).bootstrap(2)
