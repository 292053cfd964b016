import json
import pickle
import re
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from support import build, line_data

import torchnlme as nlme
from torchnlme import _atomic, _storage

SAVED = Path(__file__).parent / "saved"


def model(**changes):
    """The model of the fits in `saved`. It must not change."""
    parts = {
        "base": nlme.LogNormal(8.0, covariates={"site": 0.0}),
        "slope": nlme.Normal(0.0),
        "bend": torch.nn.Parameter(torch.zeros(1)),
        "error": nlme.CombinedError(1.0, nlme.fixed(0.01)),
    }
    return build(
        lambda m, p, x: m.error(p.base + p.slope * x.time + m.bend * x.time**2), ("base", "slope"), **parts | changes
    )


def data():
    return line_data().assign(
        site=lambda f: np.where(f["id"] % 2, "Zürich", "Oslo"), id=lambda f: "s" + f["id"].astype(str)
    )


@pytest.fixture(scope="module")
def fit():
    return nlme.fit(model(), data())


@pytest.fixture
def path(fit, tmp_path):
    fit.save(tmp_path / "study.fit")
    return tmp_path / "study.fit"


def test_without_the_model_the_tables_open(fit, path):
    bare = nlme.load(path)
    for name in ("estimates", "history", "individual", "shrinkage"):
        assert getattr(bare, name).equals(getattr(fit, name))
    assert bare.covariance("sandwich").equals(fit.covariance("sandwich"))
    assert repr(bare) == repr(fit)
    with pytest.raises(ValueError, match="model="):
        bare.table("CWRES")


def test_with_the_model_everything_opens_even_after_saving_without_it(fit, path):
    nlme.load(path).save(path)
    given = model(slope=nlme.Normal(5.0, omega=3.0))
    whole = nlme.load(path, given)
    assert whole.table("ID", "site", "CWRES", "NPDE").equals(fit.table("ID", "site", "CWRES", "NPDE"))
    assert nlme.predict(whole.model, data()).equals(nlme.predict(fit.model, data()))
    assert given.slope.value == 5


def test_a_fit_can_be_pickled(fit):
    assert pickle.loads(pickle.dumps(nlme.Fit(fit._summary, None))).estimates.equals(fit.estimates)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"base": nlme.Normal(8.0, covariates={"site": 0.0})}, "base is Normal here and LogNormal there"),
        ({"base": nlme.LogNormal(8.0)}, "beta_base_site=Zürich is absent here"),
        ({"error": nlme.CombinedError(1.0, nlme.fixed(0.02))}, "fixed at 0.02"),
        ({"error": nlme.CombinedError(1.0, nlme.fixed(0.01), form="sd")}, "another likelihood"),
    ],
)
def test_another_model_is_refused(path, change, reason):
    with pytest.raises(nlme.ModelError, match=reason):
        nlme.load(path, model(**change))


def test_damaged_and_newer_files(path):
    whole = path.read_bytes()
    for damaged in (b"", whole[: len(whole) // 2], whole[:-1], whole[:300] + bytes(50) + whole[350:], b"id,time\n"):
        path.write_bytes(damaged)
        with pytest.raises(nlme.DataError, match="truncated or damaged"):
            nlme.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("fit.json", json.dumps({"format": "torchnlme fit", "version": _storage.VERSION + 1}))
    with pytest.raises(nlme.DataError, match="Upgrade torchnlme"):
        nlme.load(path)


def test_a_pickle_in_the_file_is_not_run(path, tmp_path):
    class Touch:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    with zipfile.ZipFile(path) as source, zipfile.ZipFile(tmp_path / "bad.fit", "w") as target:
        for name in source.namelist():
            with target.open(name, "w") as member:
                member.write(source.read(name)) if name == "fit.json" else np.save(member, np.array([Touch()]))
    with pytest.raises(nlme.DataError):
        nlme.load(tmp_path / "bad.fit")
    assert not (tmp_path / "ran").exists()


def test_a_failed_save_leaves_the_old_file(fit, path, monkeypatch):
    before = path.read_bytes()
    monkeypatch.setattr(json, "dumps", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        fit.save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("version", range(1, _storage.VERSION + 1))
def test_every_format_version_keeps_opening(version):
    fit, expected = (
        nlme.load(SAVED / f"version{version}.fit", model()),
        json.loads((SAVED / f"version{version}.json").read_text()),
    )
    assert fit.converged
    assert fit.loglik == expected["loglik"]
    pd.testing.assert_frame_equal(
        fit.estimates[["estimate", "se"]], pd.DataFrame(expected["estimates"]), check_names=False
    )
    np.testing.assert_allclose(fit.table("CWRES")["CWRES"], expected["CWRES"], atol=1e-6)
    assert list(fit.individual.index[:2]) == ["s0", "s1"]


def edited(source, target, change):
    """`change` is given the summary, with its arrays read, and may alter it."""
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        contents = json.loads(old.read("fit.json"))
        summary = dict(contents["summary"]["$pairs"])
        history = np.load(old.open(name := summary["history"]["$array"]))
        change(summary, history[-1])
        contents["summary"]["$pairs"] = list(summary.items())
        with new.open(name, "w") as member:
            np.save(member, history)
        new.writestr("fit.json", json.dumps(contents, indent=1))
        for other in set(old.namelist()) - {name, "fit.json"}:
            new.writestr(other, old.read(other))
    return target


@pytest.mark.parametrize("position", [0, 1, 2, 3, 4, 5, 6, 8])
def test_an_edited_estimate_is_refused_in_a_file_of_any_version(position, path, tmp_path):
    for source in (path, SAVED / "version1.fit"):
        name = nlme.load(source).estimates.index[position]
        target = edited(source, tmp_path / "edited.fit", lambda _, values: values.put(position, 0.5))
        with pytest.raises(nlme.DataError, match=f"changed since it was saved: {re.escape(name)} is 0.5 in its table"):
            nlme.load(target)


def test_any_other_edit_is_refused_but_not_a_repacking(path, tmp_path):
    assert nlme.load(edited(path, tmp_path / "same.fit", lambda *_: None), model()).converged
    with pytest.raises(nlme.DataError, match="digest does not match. Use the original"):
        nlme.load(edited(path, tmp_path / "edited.fit", lambda summary, _: summary.update(loglik=-1.0)))


def test_a_file_that_is_in_use_is_waited_for_and_then_named(fit, path, monkeypatch):
    usual, before, refusals = Path.replace, path.read_bytes(), iter([True] * 6)

    def replace(new, old):
        if next(refusals, False):
            raise PermissionError
        return usual(new, old)

    monkeypatch.setattr(Path, "replace", replace)
    monkeypatch.setattr(_atomic, "_WAITS", (0, 0, 0))
    with pytest.raises(PermissionError, match="study.fit cannot be replaced. Close any program"):
        fit.save(path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]
    fit.save(path)
    assert nlme.load(path).converged
