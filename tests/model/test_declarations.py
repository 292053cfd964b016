import numpy as np
import pytest
import torch
from support import Line, Oral, build, constant, design, line_data, oral_curve, oral_data

import torchnlme as nlme


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: nlme.LogNormal(0.0), "above 0"),
        (lambda: nlme.LogitNormal(1.0), "between 0 and 1"),
        (lambda: nlme.Normal(float("nan")), "finite"),
        (lambda: nlme.Normal("1"), "number"),
        (lambda: nlme.Normal(1.0, omega=-1), "0 or more"),
        (lambda: nlme.Normal(1.0, covariates=["wt"]), "maps each term"),
        (lambda: nlme.AdditiveError(0.0), "above 0"),
        (lambda: nlme.CombinedError(1.0, 1.0, form="sum"), "'variance' or 'sd'"),
        (lambda: build(None, half=nlme.Normal(1.0)), "method of that name"),
        (lambda: Line().correlate("base", "slope"), "already in a correlated block"),
        (lambda: Oral(omegas=(0, 1, 1)).correlate("ka", "V"), "no random effect"),
        (lambda: Oral().correlate("ka", "CL"), "not declared"),
        (lambda: Oral().correlate("ka", "V", start={("ka", "k"): 0.1}), "not a pair"),
    ],
)
def test_bad_declarations(declare, message):
    with pytest.raises(nlme.ModelError, match=message):
        declare()


def test_forgotten_init():
    class Forgetful(nlme.Model):
        def __init__(self):
            self.V = nlme.LogNormal(1.0)

    with pytest.raises(nlme.ModelError, match=r"Forgetful.__init__ must call super\(\).__init__\(\)"):
        Forgetful()


@pytest.mark.parametrize(
    ("forward", "error", "message"),
    [
        (lambda m, p, x: m.error(p.b * x.weight), nlme.DataError, "no column 'weight'"),
        (lambda m, p, x: m.error(p.c * x.time), nlme.ModelError, "p.c is not an individual parameter"),
        (lambda m, p, x: m.error(m.b * x.time), nlme.ModelError, "p.name, not self.name"),
        (lambda m, p, x: m.error(p.b * x.y), nlme.ModelError, "the outcome"),
        (lambda m, p, x: m.error(p.b * x.sex), nlme.ModelError, "holds text"),
        (lambda m, p, x: m.error(p.b * x.typo), nlme.DataError, r"row 9 \(subject 1\): '7o'"),
        (lambda m, p, x: m.error(p.b * x.gap), nlme.DataError, r"row 10 \(subject 1\): gap is missing"),
        (lambda m, p, x: p.b * x.time, nlme.ModelError, "return self.error"),
        (lambda m, p, x: m.error(p.b * x.time[:, None]), nlme.ModelError, "shape"),
        (
            lambda m, p, x: m.error(torch.sqrt(p.b * 12 - x.time)),
            nlme.ModelError,
            r"row 7 \(subject 0\): the prediction .* nan",
        ),
        (lambda m, p, x: m.error(p.b + torch.randn(len(x.time))), nlme.ModelError, "random numbers"),
    ],
)
def test_mistakes_in_forward_are_named(forward, error, message):
    frame = oral_data(4).assign(sex="male", typo="70", gap=np.arange(32.0))
    frame.loc[9, "typo"], frame.loc[10, "gap"] = "7o", np.nan
    with pytest.raises(error, match=message):
        nlme.fit(build(forward, b=nlme.LogNormal(1.0), error=nlme.AdditiveError(1.0)), frame)


def test_parameters_that_a_fit_would_miss_are_refused():
    frame, slope = line_data(), nlme.Normal(1.0)
    with pytest.raises(nlme.ModelError, match="self.errors is a plain dict"):
        nlme.fit(build(lambda m, p, x: m.errors[1](p.b), b=slope, errors={1: nlme.AdditiveError(1)}), frame)
    with pytest.raises(nlme.ModelError, match="not part of the model"):
        nlme.fit(build(lambda m, p, x: nlme.AdditiveError(1)(p.b), b=slope), frame)
    model = build(lambda m, p, x: m.noise(p.b), b=slope, error=nlme.AdditiveError(1))
    model.noise = lambda prediction: model.error(prediction)
    with pytest.raises(nlme.ModelError, match="Make it a method"):
        nlme.fit(model, frame)


def test_plain_tensors_are_cast_with_the_model():
    model = build(
        lambda m, p, x: m.error(x.time[:, None] @ m.weights), weights=torch.tensor([2.0]), error=nlme.AdditiveError(1)
    )
    assert nlme.predict(model, design(1, [1, 3])).tolist() == [2, 6]


def test_a_missing_value_in_a_comparison_is_not_silent():
    frame = oral_data(4).assign(wt=np.arange(32.0))
    frame.loc[3, "wt"] = np.nan
    model = build(lambda m, p, x: m.error(p.b * (x.wt > 5)), b=nlme.Normal(1.0), error=nlme.AdditiveError(1.0))
    with pytest.warns(nlme.DataWarning, match="row 3 .* wt is missing"):
        nlme.evaluate(model, frame)


def test_a_missing_outcome_is_left_out_and_none_is_an_error():
    frame = line_data()
    holed = frame.assign(y=frame["y"].mask(frame.index % 7 == 3))
    assert nlme.evaluate(Line(), holed, "foce").loglik == pytest.approx(
        nlme.evaluate(Line(), holed.dropna(), "foce").loglik
    )
    with pytest.raises(nlme.DataError, match="no observations"):
        nlme.fit(Line(), frame.assign(y=np.nan))


@pytest.mark.parametrize(
    ("kind", "inverse", "link"),
    [
        (nlme.Normal, lambda z: z, lambda p: p),
        (nlme.LogNormal, torch.exp, torch.log),
        (nlme.LogitNormal, torch.sigmoid, torch.logit),
        (nlme.ProbitNormal, torch.special.ndtr, torch.special.ndtri),
    ],
)
def test_covariates_are_linear_on_the_transformed_scale(kind, inverse, link):
    frame = design(3, [0, 1], WT=[50.0, 70, 90], sex=["m", "f", "m"])
    model = build(
        lambda m, p, x: m.error(p.b),
        b=kind(0.3, covariates={"log(wt/70)": 0.75, "sex": -0.5}),
        error=nlme.AdditiveError(1),
    )
    shift = 0.75 * np.log(frame["WT"] / 70) - 0.5 * (frame["sex"] == "m")
    np.testing.assert_allclose(
        nlme.predict(model, frame), inverse(link(torch.tensor(0.3, dtype=torch.float64)) + torch.tensor(shift))
    )


def test_a_term_that_changes_within_a_subject_is_refused():
    model = build(
        lambda m, p, x: m.error(p.b), b=nlme.Normal(0.0, covariates={"time": 1.0}), error=nlme.AdditiveError(1)
    )
    with pytest.raises(nlme.DataError, match="row 1 .* changes within the subject.* in forward"):
        nlme.predict(model, design(2, [0, 1]))


def test_text_covariates_state_their_reference_and_keep_it_on_new_data():
    frame = line_data(45)
    frame["site"] = np.array(["b", "a", "c"])[frame["id"] % 3]
    frame["y"] += 5 * (frame["site"] == "c")
    model = build(
        lambda m, p, x: m.error(p.b + p.s * x.time),
        b=nlme.Normal(5, covariates={"site": 0}),
        s=nlme.Normal(1),
        error=nlme.AdditiveError(1),
    )
    fit = nlme.fit(model, frame)
    value = fit.estimates["estimate"]
    assert list(value.index[:3]) == ["b", "beta_b_site=b", "beta_b_site=c"]
    assert "The reference level of site on b is a." in repr(fit)
    assert nlme.predict(fit.model, design(1, [0], site="c"))[0] == pytest.approx(value["b"] + value["beta_b_site=c"])
    with pytest.raises(nlme.DataError, match="knows only a, b, c"):
        nlme.predict(fit.model, design(1, [0], site="d"))


def test_predictions_keep_the_order_and_index_of_the_rows():
    frame = oral_data(5).iloc[3:].iloc[::-1]
    predicted = nlme.predict(Oral(), frame)
    assert predicted.index.equals(frame.index)
    np.testing.assert_allclose(predicted, oral_curve(1, 8, 0.1, frame["time"], np.exp))


def test_state_dict_holds_the_declarations():
    source = Line(
        start={("slope", "base"): nlme.fixed(0.3)}, omegas=(nlme.fixed(2.0), 3.0), error=nlme.AdditiveError(4.0)
    )
    target = Line()
    target.load_state_dict(source.state_dict())
    assert repr(target) == repr(source)
    assert repr(target._correlations) == "{('base', 'slope'): fixed(0.3)}"


def test_ordered_categories_hold_in_the_tails():
    predictor = torch.tensor([-300.0, 0.3, 300.0], dtype=torch.float64)
    logits = nlme.ordinal(predictor, [0.0, 1.0]).logits
    np.testing.assert_allclose(logits[1].exp(), np.diff([0, *torch.sigmoid(torch.tensor([-0.3, 0.7])), 1]), rtol=1e-6)
    np.testing.assert_allclose(logits[[0, 2], 1], [-300 + np.log(1 - np.exp(-1)), -299 + np.log(1 - np.exp(-1))])


def test_endpoints_must_match():
    frame = design(2, [0, 1], y=1.0).assign(dvid=[1, 2, 1, 3])
    with pytest.raises(nlme.ModelError, match="endpoints 1, 2, 3"):
        nlme.fit(Line(), frame)
    model = build(lambda m, p, x: {1: m.error(p.b), 2: m.error(p.b)}, b=constant(1.0), error=nlme.AdditiveError(1))
    with pytest.raises(nlme.DataError, match=r"row 3 \(subject 1\): forward returns no endpoint 3"):
        nlme.fit(model, frame)
