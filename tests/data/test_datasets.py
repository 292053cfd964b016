"""The bundled data sets, and real files that lie beside the checkout."""

import pooch
import pytest

import torchnlme as nlme

pytestmark = pytest.mark.filterwarnings("error::torchnlme.DataWarning")


@pytest.fixture(autouse=True)
def no_network(monkeypatch):
    def retrieve(*_, **__):
        raise ConnectionError("no network")

    monkeypatch.setattr(pooch, "retrieve", retrieve)


def counts(source, **options):
    data = nlme.read_data(source, **options)
    return data.n_subjects, data.n_doses, data.n_observations


def test_theophylline():
    frame = nlme.datasets.theophylline()
    assert counts(frame) == (12, 0, 132)
    assert frame["dose"][0] == pytest.approx(4.02 * 79.6)


def test_phenobarbital():
    assert counts(nlme.datasets.phenobarbital()) == (59, 589, 155)


def test_warfarin_from_a_folder(shared, monkeypatch):
    monkeypatch.setenv("TORCHNLME_DATA", str(shared / "files"))
    frame = nlme.datasets.warfarin()
    assert counts(frame) == (32, 0, 251)
    assert frame.iloc[1].to_dict() == {"id": 1, "time": 1, "conc": 1.9, "dose": 100}
    assert counts(nlme.datasets.warfarin(records=True)) == (32, 32, 483)


@pytest.mark.parametrize("damaged", [False, True])
def test_warfarin_that_cannot_be_fetched(damaged, tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHNLME_DATA", str(tmp_path))
    if damaged:
        (tmp_path / "pk.turnover.emax3.csv").write_text("ID,TIME\n1,0\n")
    with pytest.raises(OSError, match="no network.*TORCHNLME_DATA"):
        nlme.datasets.warfarin()


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("pef.csv", (74, 235, 337)),
        ("with_dates_and_times.csv", (11, 33, 130)),
        ("phenobarbital_data.csv", (59, 589, 155)),
        ("parent_metabolite_data.csv", (80, 80, 2720)),
        ("drug.csv", (40, 40, 510)),
        ("pk.turnover.emax3.csv", (32, 32, 483)),
    ],
)
def test_real_files(shared, name, expected):
    assert counts(shared / "files" / name) == expected


def test_a_real_file_with_no_header(shared):
    path, names = shared / "files/THEOPP", ["id", "amt", "time", "dv", "wt"]
    assert counts(path, names=names) == (12, 12, 132)
    assert set(nlme.read_data(path, names=names).to_frame().query("id == 1")["wt"]) == {79.6}


def test_real_dates(shared):
    frame = nlme.read_data(shared / "files/with_dates_and_times.csv").to_frame()
    assert frame.query("id == 148")["time"].max() == pytest.approx(1018.3667, abs=1e-4)


def test_the_reference_cases_read_without_a_warning(shared):
    paths = list(shared.glob("*/*/data.csv"))
    assert paths and all(nlme.read_data(path).n_subjects for path in paths)
