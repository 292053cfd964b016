"""Loops, a likelihood of the model's own, and the options of parameters that control streams need too."""

import numpy as np
import pandas as pd
import pytest
import torch
from both_routes import assert_derivatives, predicted
from scipy import stats
from support import assert_same_fit, build, constant, line_data, lines_data

import torchnlme as nlme

ROWS = pd.DataFrame({"id": [1, 1, 1, 2, 2], "time": [0.0, 1, 3, 0, 2], "n": [2.0, 0, 3, 1, 4], "evid": 0})


def model_of(prediction):
    return build(lambda m, p, x: m.error(prediction(p, x)), a=constant(0.6), error=nlme.AdditiveError(1.0))


@pytest.mark.parametrize("compiled", [True, False])
def test_a_value_is_carried_from_row_to_row(compiled):
    model = model_of(lambda p, x: nlme.carry(x, lambda before: [p.a * before + x.n])[0])
    np.testing.assert_allclose(predicted(model, ROWS, compiled), [2, 1.2, 3.72, 1, 4.6])
    assert_derivatives(model, ROWS, compiled)


@pytest.mark.parametrize("compiled", [True, False])
def test_each_row_iterates_for_as_long_as_it_needs(compiled):
    model = model_of(lambda p, x: nlme.iterate(x, lambda k, _: k < x.n, lambda k, f: (k + 1, f * p.a), 0, 1)[1])
    np.testing.assert_allclose(predicted(model, ROWS, compiled), 0.6 ** ROWS["n"])
    assert_derivatives(model, ROWS, compiled)


def test_a_loop_that_never_ends_gives_nan():
    model = model_of(lambda p, x: nlme.iterate(x, lambda k: (k < 5) & (x.n > 0), lambda k: [k + p.a * (x.n < 4)], 0)[0])
    assert np.isnan(predicted(model, ROWS, compiled=True)).tolist() == [False] * 4 + [True]


def test_a_likelihood_of_the_models_own_fits_as_its_distribution_does_but_cannot_be_drawn_from():
    def written_out(m, p, x):
        y = nlme.observed(x)
        return nlme.likelihood(y * torch.log(p.rate) - p.rate - torch.lgamma(y + 1))

    usual = build(lambda m, p, x: torch.distributions.Poisson(p.rate), rate=nlme.LogNormal(3.0, omega=0.5))
    own, data = (
        build(written_out, rate=nlme.LogNormal(3.0, omega=0.5)),
        nlme.simulate(usual, line_data().drop(columns="y")),
    )
    assert_same_fit(nlme.fit(own, data), nlme.fit(usual, data))
    with pytest.raises(nlme.ModelError, match="no other can be drawn"):
        nlme.simulate(own, data)


def test_a_bound_that_binds_is_a_fixed_value():
    def line(base):
        parts = {"base": base, "slope": nlme.Normal(0.0), "error": nlme.AdditiveError(1.0)}
        return build(lambda m, p, x: m.error(p.base + p.slope * x.time), **parts)

    with pytest.warns(nlme.FitWarning, match="base is at its bound, 3"):
        bounded = nlme.fit(line(nlme.Normal(2.0, bounds=(0, 3))), line_data())
    assert bounded.loglik == pytest.approx(nlme.fit(line(nlme.Normal(nlme.fixed(3.0))), line_data()).loglik, abs=0.01)
    with pytest.raises(nlme.ModelError, match="bounds"):
        nlme.Normal(5.0, bounds=(0, 3))


def test_shares_from_a_method():
    model = build(
        lambda m, p, x: m.error(torch.where(p.group == 1, 0.9, -0.3) * x.time),
        group=nlme.Mixture(classes=2, method="shares"),
        odds=nlme.LogNormal(2.0, omega=0),
        error=nlme.AdditiveError(8.0),
    )
    type(model).shares = lambda self, p, x: [p.odds * (1 + x.id), 1.0]
    data, expected = lines_data(), 0.0
    for subject, rows in data.groupby("id"):
        first, second = (stats.norm(slope * rows["time"], 8).pdf(rows["y"]).prod() for slope in (-0.3, 0.9))
        expected += np.log(np.average([first, second], weights=[2 * (1 + subject), 1]))
    assert nlme.evaluate(model, data).loglik == pytest.approx(expected)
