import io
import os
import shutil
import subprocess
import sys
import venv
from pathlib import Path

import pandas as pd
import pytest
import torch
from streams import ORAL, oral_study, written

import torchnlme as nlme
from torchnlme._cli import main
from torchnlme._cli.inputs import load_model

ROOT = Path(__file__).parents[1]
MODEL = str(ROOT / "models/theophylline.py")


def test_results_are_written_and_never_overwritten_unasked(tmp_path, capsys):
    nlme.datasets.theophylline().rename(columns={"conc": "cp"}).to_csv(tmp_path / "study.csv", index=False)
    command = ["fit", MODEL, str(tmp_path / "study.csv"), "--read", "y=cp", "--out", str(tmp_path / "out")]
    assert main(command) == 0
    captured, saved = capsys.readouterr(), nlme.load(tmp_path / "out/model.fit")
    assert (captured.out, captured.err) == (f"{saved}\n", "")
    written = pd.read_csv(tmp_path / "out/estimates.csv", index_col=0)
    pd.testing.assert_frame_equal(written, saved.estimates)
    assert main([*command, "--method", "foce"]) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert nlme.load(tmp_path / "out/model.fit").loglik == saved.loglik
    assert main([*command, "--method", "foce", "--overwrite"]) == 0
    assert nlme.load(tmp_path / "out/model.fit").loglik != saved.loglik


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.py", "theophylline"], "no model file"),
        ([MODEL, "absent.csv"], "no data file"),
        ([MODEL, "phenobarbital"], "no column 'dose'"),
        ([str(ROOT / "torchnlme/_version.py"), "theophylline"], "holds no model"),
        ([MODEL, "theophylline", "--read", "colour=red"], "NAME=VALUE"),
    ],
)
def test_mistakes_get_a_message_and_no_traceback(arguments, message, capsys, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    assert main(["fit", *arguments]) == 1
    assert message in capsys.readouterr().err


def test_a_files_priors_are_used_only_when_asked(tmp_path, capsys):
    (tmp_path / "m.py").write_text(Path(MODEL).read_text() + "priors = {'V': torch.distributions.Normal(20.0, 0.5)}")
    command = ["fit", str(tmp_path / "m.py"), "theophylline", "--method", "fo"]
    assert main(command) == 0
    captured = capsys.readouterr()
    assert ("Pass --priors" in captured.err, "Priors were used" in captured.out) == (True, False)
    assert main([*command, "--priors", "--out", str(tmp_path / "out")]) == 0
    assert "The prior of V is Normal(20, 0.5)" in (tmp_path / "out/report.html").read_text()
    assert main(["fit", MODEL, "theophylline", "--priors"]) == 1


def test_having_imported_a_notebooks_kernel_is_not_being_watched(capsys, monkeypatch):
    pytest.importorskip("ipykernel")
    monkeypatch.setattr("torchnlme._progress._DELAY", 0.0)
    assert main(["fit", MODEL, "theophylline"]) == 0
    assert not capsys.readouterr().err


def test_a_progress_bar_appears_only_when_asked_or_watched(capsys):
    for progress in (None, True):
        nlme.fit(load_model(Path(MODEL)), nlme.datasets.theophylline(), progress=progress)
        assert ("step" in capsys.readouterr().err) == bool(progress)


def test_a_fit_imports_nothing_heavy():
    code = f"from torchnlme._cli import *; main(['fit', {MODEL!r}, 'theophylline']); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "llvmlite" in loaded
    assert not {"pyro", "matplotlib", "scipy", "sympy", "torch._dynamo", "pooch"}.intersection(loaded)


def test_the_wheel_fits_a_bundled_data_set_outside_the_checkout(tmp_path):
    """The new environment borrows this one's dependencies, but not its copy of the package."""
    source = tmp_path / "source"
    shutil.copytree(ROOT / "torchnlme", source / "torchnlme", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("setup.cfg", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, source],
        check=True,
        capture_output=True,
    )
    venv.create(tmp_path / "env")
    scripts = tmp_path / "env" / ("Scripts" if os.name == "nt" else "bin")
    install = ["--python", scripts / "python", "install", "--no-index", "--no-deps", *tmp_path.glob("*.whl")]
    subprocess.run([sys.executable, "-m", "pip", *install], check=True, capture_output=True)
    (installed,) = (tmp_path / "env").glob("**/site-packages/torchnlme")
    (installed.parent / "borrowed.pth").write_text(str(Path(torch.__file__).parents[1]))
    done = subprocess.run(
        [scripts / "torchnlme", "fit", MODEL, "theophylline"], cwd=tmp_path, capture_output=True, text=True
    )
    assert "Converged" in done.stdout, done.stderr
    assert (installed / "py.typed").exists()
    assert (installed / "datasets/README.md").exists()


def test_output_in_a_narrow_code_page_loses_no_fit_and_a_translation_stays_utf8(tmp_path, monkeypatch):
    def printed(*command):
        monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(raw := io.BytesIO(), "cp1252", write_through=True))
        assert main(list(map(str, command))) == 0
        return raw.getvalue()

    nlme.datasets.theophylline().to_csv(tmp_path / "東.csv", index=False)
    assert rb"\u6771.csv by SAEM" in printed("fit", MODEL, tmp_path / "東.csv")
    stream = written(ORAL, oral_study(), tmp_path)
    stream.write_text(stream.read_text().replace("$PROBLEM", "$PROBLEM 東"), "utf-8")
    assert "東" in printed("translate", stream).decode()


@pytest.mark.skipif(os.name == "nt", reason="Windows reports a closed pipe as another error")
def test_a_reader_that_leaves_loses_no_results(tmp_path, monkeypatch):
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "w") as pipe:
        monkeypatch.setattr(sys, "stdout", pipe)
        assert main(["fit", MODEL, "theophylline", "--out", str(tmp_path)]) == 0
    assert nlme.load(tmp_path / "model.fit").converged and (tmp_path / "report.html").exists()
