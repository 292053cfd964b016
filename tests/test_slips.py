"""A user's slip gets a message that names it."""

import numpy as np
import pandas as pd
import pytest
import torch
from support import build, constant, design

import torchnlme as nlme

pytestmark = pytest.mark.filterwarnings("error::torchnlme.DataWarning")
TIMES = np.array([0, 1, 2, 4, 8.0])


def study(subjects=4):
    frame = design(subjects, TIMES)
    return frame.assign(amt=100.0 * (frame["time"] == 0), evid=1 * (frame["time"] == 0), y=5 / (1 + frame["time"]))


def closed(m, p, x, **options):
    return m.error(nlme.pk.linear(x, CL=p.CL, V=10.0, **options))


def solved(m, p, x, **options):
    return m.error(nlme.ode(lambda t, a, p, x: -p.CL / 10 * a, p, x, initial=[0.0], **options)[:, 0] / 10)


def model(forward, CL=None, **options):
    return build(lambda *given: forward(*given, **options), CL=CL or constant(2.0), error=nlme.AdditiveError(1.0))


@pytest.mark.parametrize("forward", [closed, solved])
def test_subjects_without_doses_are_named_unless_they_have_a_dose_of_zero(forward):
    frame = study()
    with pytest.warns(nlme.DataWarning, match="no dose for subjects 1, 3. .*EVID 1 and AMT 0"):
        nlme.evaluate(model(forward), frame[(frame["id"] % 2 == 0) | (frame["evid"] == 0)], "fo")
    nlme.evaluate(model(forward), frame.assign(amt=frame["amt"] * (frame["id"] % 2)), "fo")
    nlme.simulate(model(forward), frame[1:])


def test_only_equations_may_do_without_any_dose():
    nlme.predict(model(solved), study().query("evid == 0"))
    with pytest.warns(nlme.DataWarning, match="no dose for subjects 0, 1, 2, 3"):
        nlme.predict(model(closed), study().query("evid == 0"))


@pytest.mark.parametrize("run", [nlme.predict, nlme.simulate, lambda *given: nlme.evaluate(*given, "fo")])
@pytest.mark.parametrize(("name", "code"), [("rate", -1), ("duration", -2)])
def test_a_rate_or_duration_that_no_dose_uses(name, code, run):
    with pytest.warns(nlme.DataWarning, match=f"{name} for compartment 1 has no effect.*RATE = {code}"):
        run(model(closed, **{name: 4.0}), study())
    run(model(closed, **{name: 4.0}), study().assign(rate=lambda f: code * f["evid"]))


@pytest.mark.parametrize("forward", [closed, solved])
def test_zero_order_absorption_of_plain_doses(forward):
    def infused(length):
        return 100 / length / 2 * -np.expm1(-0.2 * TIMES.clip(max=length)) * np.exp(-0.2 * (TIMES - length).clip(min=0))

    frame = study(3).assign(rate=lambda f: f["evid"] * np.array([0, 20, -2])[f["id"]])
    predicted = nlme.predict(model(forward, duration=3.0, zero_order=True), frame)
    np.testing.assert_allclose(predicted, np.concatenate([infused(3), infused(5), infused(3)]), 1e-5, 1e-9)


def test_zero_order_absorption_of_later_doses_at_entry():
    def forward(m, p, x, **options):
        return closed(m, p, x, duration=0.5 + x.time / 9, lag=0.2, at_entry=True, **options)

    frame = study(1).assign(addl=lambda f: 2 * f["evid"], ii=lambda f: 1.5 * f["evid"])
    expected = nlme.predict(model(forward), frame.assign(rate=-2 * frame["evid"]))
    np.testing.assert_allclose(nlme.predict(model(forward, zero_order=True), frame), expected)
    with pytest.raises(nlme.ModelError, match="Pass that as duration="):
        nlme.predict(model(closed, zero_order=True), frame)


def test_a_row_number_is_refused_as_the_occasion():
    frame = design(1, np.arange(5000), amt=1.0, y=1.0).assign(occ=lambda f: f.index, evid=lambda f: 1 * (f.index == 0))
    with pytest.raises(nlme.DataError, match="column occ gives this subject 5,000 occasions, and the limit is 1,000"):
        nlme.fit(model(closed, nlme.LogNormal(2.0, iov=0.2)), frame.assign(amt=frame["evid"]))


def test_a_level_that_starts_with_a_sign_keeps_its_tables_and_can_be_saved(tmp_path):
    def decay():
        level = nlme.LogNormal(5.0, 0, {"age": 0.0})
        return build(lambda m, p, x: m.error(p.a * torch.exp(-0.2 * x.time)), a=level, error=nlme.AdditiveError(1.0))

    fit = nlme.fit(decay(), study().drop(columns=["amt", "evid"]).assign(age=lambda f: np.where(f["id"], "=65", "<65")))
    fit.save(tmp_path / "a.fit")
    assert "beta_a_age==65" in fit.estimates.index
    pd.testing.assert_frame_equal(nlme.load(tmp_path / "a.fit", decay()).table(), fit.table())
