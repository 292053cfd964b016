"""Every route to the density gives what `forward` gives on a subject's own rows."""

from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from support import Oral, assert_same_fit, build, density_of, design, line_data, oral_data

import torchnlme as nlme
from torchnlme._density import compiled
from torchnlme._native.symbolic import nominal_rows
from torchnlme._samplers.modes import find_modes


def line(prediction):
    return build(
        lambda m, p, x: m.error(prediction(p, x)),
        b=nlme.Normal(8.0),
        s=nlme.LogNormal(1.0, omega=0),
        error=nlme.AdditiveError(1.0),
    )


def untraced(value):
    """The same value, by an operation that only plain torch has."""
    return value + 0 * torch.special.i0(0 * value.sum().nan_to_num(0.0, 0.0, 0.0).detach())


def solved(p, x):
    matrix = torch.stack([torch.stack([2 + p.s, p.s]), torch.stack([p.b * 0.01, 3 + 0 * p.s])])
    first, second = torch.linalg.solve(matrix, matrix @ torch.stack([p.b, p.s]))
    return first + second * x.time


def branching_on_data(p, x):
    return p.b + p.s * x.time if x.time[-1] > 2 else p.b + x.time * p.s


@pytest.mark.parametrize(
    ("prediction", "reason"),
    [
        (lambda p, x: untraced(p.b + p.s * x.time), "i0"),
        (lambda p, x: p.b + p.s * x.time * len(x.time) / torch.isfinite(x.time).sum(), "len"),
        (lambda p, x: p.b + p.s * x.time + (x.time.median() - x.time.sort().values[(len(x.time) - 1) // 2]), "median"),
        (branching_on_data, "torch.where"),
        (solved, "solve"),
    ],
)
def test_a_model_that_cannot_be_traced_still_fits_and_says_why(prediction, reason):
    frame = line_data(15)
    with pytest.warns(nlme.SpeedWarning, match=reason):
        slow = nlme.fit(line(prediction), frame)
    assert_same_fit(nlme.fit(line(lambda p, x: p.b + p.s * x.time), frame), slow)


def stale_view(p, x):
    value = p.b + x.time
    first = value[0]
    value *= 1 + (x.id > 2)
    return value - first


def written_slice(p, x):
    value = p.b + x.time
    value[:2] *= 1 + (x.id[:2] > 2)
    return value


def written_through_detach(p, x):
    value = 8 + x.time
    value.detach().mul_(1 + (x.id > 2))
    return value


@pytest.mark.filterwarnings("ignore::torchnlme.SpeedWarning")
@pytest.mark.parametrize(
    "prediction",
    [
        lambda p, x: x.time.sum() / len(x.time) * (x.id == 13),
        lambda p, x: x.time + (x.time.shape[0] == 5),
        lambda p, x: x.time * (2.0 if x.id.tolist()[0] == 13 else 1.0),
        lambda p, x: x.time[:4].mean() * (x.id == 11),
        lambda p, x: x.time + torch.ones_like(x.time).sum() * (x.id == 13),
        stale_view,
        written_slice,
        written_through_detach,
    ],
)
def test_what_a_trace_would_get_wrong_for_only_some_subjects(prediction):
    frame = line_data(40)
    nlme.predict(line(lambda p, x: x.time), frame)  # Its code is in the cache, and must not be taken for this model's.
    subjects = [
        SimpleNamespace(**{name: torch.tensor(1.0 * rows[name].to_numpy()) for name in rows})
        for _, rows in frame.groupby("id")
    ]
    expected = torch.cat([prediction(SimpleNamespace(b=8.0), x).expand(len(x.time)) for x in subjects])
    np.testing.assert_allclose(nlme.predict(line(prediction), frame), expected)


def test_fits_from_several_threads():
    with ThreadPoolExecutor(3) as pool:
        assert len({fit.loglik for fit in pool.map(lambda _: nlme.fit(Oral(), oral_data()), range(3))}) == 1
    assert torch.get_default_dtype() == torch.float32


def test_a_branch_on_a_parameter_takes_the_slowest_path():
    frame = line_data(5)
    with pytest.warns(nlme.SpeedWarning, match="branches on a parameter"):
        slow = nlme.predict(line(lambda p, x: p.b + x.time if p.b > 0 else -x.time), frame)
    np.testing.assert_allclose(slow, 8 + frame["time"])


@pytest.mark.filterwarnings("ignore::torchnlme.SpeedWarning")
def test_a_parameter_that_leaves_torch_is_refused():
    with pytest.raises(nlme.ModelError, match="derivatives do not match"):
        nlme.fit(line(lambda p, x: p.b + float(p.s.detach()) * x.time), line_data(5))


@pytest.mark.filterwarnings("ignore::torchnlme.SpeedWarning")
@pytest.mark.parametrize("wrap", [lambda value: value, untraced])
def test_padding_never_shows(wrap):
    frame = line_data(15)
    predicted = nlme.predict(line(lambda p, x: wrap(p.b + x.time.mean() + x.time.sum())), frame)
    times = frame.groupby("id")["time"]
    np.testing.assert_allclose(predicted, 8 + times.transform("mean") + times.transform("sum"))


@pytest.mark.filterwarnings("ignore::torchnlme.SpeedWarning")
@pytest.mark.parametrize("wrap", [lambda value: value, untraced])
@pytest.mark.parametrize("method", ["saem", "focei", "laplace"])
def test_log_of_zero_on_an_unscored_row_does_no_harm(wrap, method):
    frame = design(8, [0, 1, 2, 4])
    frame["y"] = (
        np.log(frame["time"].where(frame["time"] > 0)) + frame["id"] / 4 + np.random.default_rng(0).normal(0, 0.2, 32)
    )

    def model(wrap):
        return build(
            lambda m, p, x: m.error(wrap(torch.log(p.b * x.time))), b=nlme.LogNormal(1.0), error=nlme.AdditiveError(1)
        )

    assert_same_fit(nlme.fit(model(lambda value: value), frame.dropna(), method), nlme.fit(model(wrap), frame, method))


@pytest.mark.filterwarnings("ignore::torchnlme.SpeedWarning")
@pytest.mark.parametrize("curvature", ["hessian", "expected", "linearised", "outer", "differences"])
def test_machine_code_and_torch_func_find_the_same_proposal(curvature):
    found = []
    for native in (True, False):
        model = Oral()
        model.error = nlme.CombinedError(0.5, 0.1)
        with density_of(model, oral_data(6).iloc[5:]) as density:
            density._compiled = density._compiled if native else None
            found.append(find_modes(density, density.coordinates.start, density.zeros(6, 1, 3), curvature=curvature))
    torch.testing.assert_close(*found, rtol=1e-7, atol=1e-8)


def all_kernels():
    return {kernel for jobs in compiled._kernels.values() for kernel in jobs.values()}


def test_compiled_code_is_reused_but_never_outlives_a_change():
    setting = {"offset": 0.0}
    model, frame = line(lambda p, x: p.b + p.s * x.time + setting["offset"]), line_data()
    first = nlme.fit(model, frame)
    kernels = all_kernels()
    nlme.fit(model, line_data(20, seed=1))
    assert all_kernels() <= kernels
    setting["offset"] = 3.0
    assert nlme.fit(model, frame).estimates.loc["b", "estimate"] == pytest.approx(
        first.estimates.loc["b", "estimate"] - 3, abs=0.05
    )
    setting["offset"] = 0.0
    assert nlme.fit(model, frame.assign(extra=1.0)[["extra", "y", "time", "id"]]).loglik == first.loglik


def test_one_long_subject_does_not_make_the_others_pay():
    frame, seen = pd.concat([design(20, range(20)), design(1, range(5000)).assign(id=99)]), []

    def prediction(p, x):
        seen.append(torch.func.debug_unwrap(x.time).numel())
        return untraced(p.b + x.time)

    with pytest.warns(nlme.SpeedWarning):
        np.testing.assert_allclose(nlme.predict(line(prediction), frame), 8 + frame["time"])
    assert max(size for size in seen if size != nominal_rows.get()) == 5000
