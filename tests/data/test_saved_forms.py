"""The bundled files, saved again as people and their programs save them, must read as the clean ones do."""

import csv
import datetime
import gzip
import io
import math
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import torchnlme as nlme

pytestmark = pytest.mark.filterwarnings("error::torchnlme.DataWarning")

COUNTS = {"theophylline": (12, 0, 132), "phenobarbital": (59, 589, 155)}
START = datetime.datetime(2023, 12, 30, 8, 30)


@pytest.fixture(params=COUNTS)
def sample(request):
    return request.param


def load(name):
    return pd.read_csv(Path(nlme.datasets.__file__).with_name(f"{name}.csv"))


@pytest.fixture
def clean(sample):
    return load(sample)


@pytest.fixture
def same(sample, clean):
    """Asserts that a source reads as pandas reads the clean file, the columns being in the same order."""

    def check(source, **options):
        data = nlme.read_data(source, **options)
        assert (data.n_subjects, data.n_doses, data.n_observations) == COUNTS[sample]
        np.testing.assert_allclose(data.to_frame().iloc[:, : clean.shape[1]].astype(float), clean, rtol=1e-12)
        return data

    return check


def text(frame, **options):
    return frame.to_csv(index=False, lineterminator="\n", **options)


def spliced(frame, position, line):
    lines = text(frame).splitlines()
    return "\n".join([*lines[:position], line, *lines[position:]])


FORMS = {
    "clean": text,
    "semicolons": lambda f: text(f, sep=";"),
    "decimal commas": lambda f: text(f, sep=";", decimal=","),
    "quoted decimal commas": lambda f: text(f, decimal=","),
    "tabs": lambda f: text(f, sep="\t"),
    "tabs and decimal commas": lambda f: text(f, sep="\t", decimal=","),
    "bars": lambda f: text(f, sep="|"),
    "spaces": lambda f: text(f, sep=" ", na_rep="."),
    "spaces and decimal commas": lambda f: text(f, sep=" ", na_rep=".", decimal=","),
    "aligned": lambda f: f.to_string(index=False, na_rep="."),
    "spaces mixed with tabs": lambda f: text(f, sep=" ", na_rep=".").replace(" ", " \t", 40),
    "padded": lambda f: text(f).replace(",", " , "),
    "all quoted": lambda f: text(f, quoting=csv.QUOTE_ALL),
    "whole lines quoted": lambda f: "".join(f'"{line}"\n' for line in text(f).splitlines()),
    "CRLF": lambda f: text(f).replace("\n", "\r\n"),
    "CR": lambda f: text(f).replace("\n", "\r"),
    "CRCRLF": lambda f: text(f).replace("\n", "\r\r\n"),
    "mixed line ends": lambda f: text(f).replace("\n", "\r\n", 20).rstrip(),
    "DOS end mark": lambda f: text(f) + "\x1a",
    "trailing separators": lambda f: text(f).replace("\n", ",,\n"),
    "empty rows": lambda f: "\n" + spliced(f, 5, "\n  \n,,,") + "\n\n,,,,\n",
    "title": lambda f: "Dose, time and concentration by subject\nExported,2024-01-31\n\n" + text(f),
    "padded title": lambda f: "Exported,2024-01-31" + "," * (f.shape[1] - 2) + "\n" + text(f),
    "title over spaces": lambda f: "Subject, time, dose\n" + text(f, sep=" ", na_rep="."),
    "long preamble": lambda f: "# ID, the subject; 1, 2\n" * 300 + text(f),
    "Excel's sep line": lambda f: "sep=;\n" + text(f, sep=";"),
    "code fence": lambda f: f"```csv\n{text(f)}```\n",
    "capitals": lambda f: text(f).upper(),
    "#ID": lambda f: "#" + text(f, na_rep="."),
    "# ID": lambda f: "# " + text(f, sep=" ", na_rep="."),
    "NA": lambda f: text(f, na_rep="NA"),
    "exponents": lambda f: text(f.astype(float), float_format="%.6E"),
    "Fortran exponents": lambda f: text(f, float_format="%.6E").replace("E", "D"),
    "units in the header": lambda f: text(f.rename(columns={"time": "Time (h)", "conc": "Conc [mg/L]"})),
    "row of units": lambda f: spliced(f, 1, ",h" + ",mg" * (f.shape[1] - 2)),
    "repeated header": lambda f: spliced(f, 12, ",".join(f.columns)),
    "comment lines": lambda f: spliced(f, 3, "# checked\nC moved, see log\n@ note\n#9" + ",9" * (f.shape[1] - 1)),
    "NONMEM's synonyms": lambda f: text(f.rename(columns={"conc": "CP=DV", "id": "ID=PAT"})),
    "Monolix's names": lambda f: text(f.rename(columns={"conc": "OBSERVATION", "amt": "AMOUNT"})),
    "full-width digits": lambda f: text(f).replace("7", "７"),
    "repeated title": lambda f: "Study 12, page\n" + spliced(f, 12, "Study 12, page\n" + ",".join(f.columns)),
    "NONMEM's tables": lambda f: "".join(
        f"TABLE NO. {number}\n {text(f[first : first + 100], sep=' ', na_rep='.')}"
        for number, first in enumerate(range(0, len(f), 100), 1)
    ),
    "separators after the rows only": lambda f: text(f).replace("\n", ",\n").replace(",\n", "\n", 1),
    "a column twice": lambda f: text(pd.concat([f, f["conc"]], axis=1)),
    "an unused name twice": lambda f: text(f.assign(v=1, V=2)),
    "padding NULs": lambda f: text(f).replace("\n", "\0\0\n"),
}


@pytest.mark.parametrize("form", FORMS)
def test_text(form, clean, same, tmp_path):
    path, content = tmp_path / "my data (1).CSV", FORMS[form](clean).encode()
    for pack in (bytes, gzip.compress):
        path.write_bytes(pack(content))
        same(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(encoding, clean, same, tmp_path):
    (path := tmp_path / "a.txt").write_bytes(text(clean.assign(site="Besançon"), sep="\t").encode(encoding))
    assert set(same(path).to_frame()["site"]) == {"Besançon"}


@pytest.mark.parametrize(("encoding", "site"), [("cp1251", "Омск"), ("gbk", "京"), ("cp932", "東京都")])
def test_another_code_page_must_be_named(encoding, site, clean, same, tmp_path):
    (path := tmp_path / "a.csv").write_bytes(text(clean.assign(site=site)).encode(encoding))
    with pytest.raises(nlme.DataError, match="a.csv, row 2: .*encoding="):
        nlme.read_data(path)
    assert set(same(path, encoding=encoding).to_frame()["site"]) == {site}


@pytest.mark.parametrize("top", ["", "Study 12\n", "header"])
@pytest.mark.parametrize("options", [{"sep": " "}, {"sep": ","}, {"sep": ";", "decimal": ","}])
def test_names_given_by_the_user(top, options, clean, same, tmp_path):
    header = [f"v{letter}" for letter in "abcdef"[: clean.shape[1]]] if top == "header" else False
    (path := tmp_path / "a").write_text(top * (not header) + text(clean, header=header, na_rep=".", **options))
    same(path, names=list(clean.columns))


def test_a_covariate_on_the_first_row_only(clean, same):
    data = same(clean.assign(wt=clean["wt"].mask(clean["id"].duplicated())))
    assert "first row: wt" in repr(data)


def test_a_column_of_comment_marks(clean, tmp_path):
    (path := tmp_path / "a.csv").write_text(text(pd.DataFrame({"C": np.where(clean.index % 9, ".", "C")}).join(clean)))
    np.testing.assert_array_equal(nlme.read_data(path).to_frame().iloc[:, 1:], clean[clean.index % 9 > 0])
    moved = clean.assign(C=np.where(clean.index % 9, ".", "C"))
    np.testing.assert_array_equal(nlme.read_data(moved).to_frame().iloc[:, :-1], clean[clean.index % 9 > 0])


@pytest.mark.parametrize("label", ["S-{}", "{:03}", "C{}", "#{}", "1.{:02}"])
def test_text_identifiers_are_kept(label, clean, tmp_path):
    ids = clean["id"].map(label.format)
    (path := tmp_path / "a.csv").write_text(text(clean.assign(id=ids)))
    assert list(nlme.read_data(path).to_frame()["id"]) == list(ids)


def moments(frame):
    return (START + pd.to_timedelta(frame["time"], "h") + pd.to_timedelta(frame["id"], "D")).dt.round("s")


@pytest.mark.parametrize(
    ("name", "day", "clock"),
    [
        ("date", "%Y-%m-%d", "%H:%M:%S"),
        ("DATE=DROP", "%m/%d/%Y", "%I:%M:%S %p"),
        ("DAT1", "%d.%m.%y", "%H:%M:%S"),
        ("DAT2=DROP", "%y/%m/%d", "%H:%M:%S"),
        ("DAT3", "%Y-%d-%m", "%H:%M:%S"),
        ("date", "%d%b%Y", "%H:%M:%S"),
        ("date", "%d %B %Y", "%H:%M:%S"),
        ("date", "%b %d, %Y", "%H:%M:%S"),
        ("date", "%Y%m%d", "%H:%M:%S"),
        ("note", "x", "%Y-%m-%dT%H:%M:%SZ"),
        ("note", "x", "%d%b%Y:%H:%M:%S"),
        ("note", "x", "%d/%m/%Y %H:%M:%S"),
    ],
)
def test_dates_and_clock_times(name, day, clock, clean, same, tmp_path):
    when = moments(clean).dt
    (path := tmp_path / "a.csv").write_text(text(clean.assign(time=when.strftime(clock), **{name: when.strftime(day)})))
    same(same(path).to_frame())


def test_summer_time_adds_no_hour(clean, same, tmp_path):
    when = (moments(clean) + pd.Timedelta(days=85)).dt.tz_localize("UTC").dt.tz_convert("Europe/Paris")
    assert when.dt.strftime("%z").nunique() == 2
    same(clean.assign(time=when))
    (path := tmp_path / "a.csv").write_text(text(clean.assign(time=when)))
    same(path)


FRAMES = {
    "nullable": lambda f: f.convert_dtypes(),
    "arrow": lambda f: f.convert_dtypes(dtype_backend="pyarrow"),
    "categorical": lambda f: f.astype("category"),
    "big-endian": lambda f: f.astype(">f8").astype({"id": ">i4"}),
    "sparse": lambda f: f.astype(pd.SparseDtype(float)),
    "objects": lambda f: f.astype(object).where(f.notna(), None),
    "objects with dots": lambda f: f.astype(object).where(f.notna(), "."),
    "strings": lambda f: f.astype("string"),
    "datetimes": lambda f: f.assign(time=moments(f)),
    "arrow datetimes": lambda f: f.assign(time=moments(f).astype("timestamp[s][pyarrow]")),
    "durations": lambda f: f.assign(time=pd.to_timedelta(f["time"], "h").dt.round("s")),
    "date and time objects": lambda f: f.assign(time=moments(f).dt.time, date=moments(f).dt.date),
    "dates and durations": lambda f: f.assign(time=(m := moments(f)) - m.dt.normalize(), date=m.dt.normalize()),
    "repeated labels": lambda f: f.set_axis(["a"] * len(f)),
    "reversed labels": lambda f: f.set_axis(f.index[::-1]),
    "identifier twice": lambda f: f.set_index(f["id"].rename("ID")),
    "unnamed levels": lambda f: f.set_axis(pd.MultiIndex.from_arrays([f["id"].to_numpy(), f.index])),
    "lists in a column": lambda f: f.assign(tags=[["a", "b"]] * len(f)),
}


@pytest.mark.parametrize("form", FRAMES)
def test_frames(form, clean, same):
    frame = FRAMES[form](clean)
    before = frame.copy(deep=True)
    same(frame)
    assert frame.astype(object).equals(before.astype(object))


@pytest.mark.parametrize("levels", ["id", ["id", "time"]])
def test_a_named_index_is_read_as_columns(levels, clean):
    np.testing.assert_array_equal(nlme.read_data(clean.set_index(levels)).to_frame()[clean.columns], clean)


def test_later_changes_to_a_frame_do_not_reach_the_data(clean):
    frame = clean.astype(float)
    data = nlme.read_data(frame)
    frame.iloc[:, :] = -1.0
    np.testing.assert_array_equal(data.to_frame(), clean)


@pytest.mark.parametrize("form", ["nullable", "categorical", "strings", "datetimes", "date and time objects"])
def test_parquet(form, clean, same, tmp_path):
    FRAMES[form](clean).to_parquet(path := tmp_path / "a.dat")
    same(path)


@pytest.mark.parametrize("form", ["objects", "objects with dots", "strings", "datetimes", "date and time objects"])
def test_excel(form, clean, same, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the dose", "none"])
    sheet, frame = book.create_sheet("PK"), FRAMES[form](clean)
    for row in [["Study 12"], [], list(frame.columns), *frame.astype(object).to_numpy()]:
        sheet.append([None, *(None if pd.isna(cell) else cell for cell in row)])
    book.save(path := tmp_path / "a.xlsx")
    assert "'PK' was read" in repr(same(path))


def ibm(number):
    if math.isnan(number) or number == 0:
        return (b"." if number else b"").ljust(8, b"\0")
    power = math.ceil(math.frexp(number)[1] / 4)
    return bytes([64 + power]) + round(number / 16**power * 2**56).to_bytes(7)


def transport(frame, formats=None):
    """A frame of positive numbers and short texts in version 5 of SAS's transport format."""

    def cards(content):
        return content + b" " * (-len(content) % 80)

    def header(kind, numbers="0" * 30):
        return cards(f"HEADER RECORD*******{kind:8}HEADER RECORD!!!!!!!{numbers}".encode())

    stamp, file = b"01JAN24:00:00:00", io.BytesIO()
    file.write(header("LIBRARY") + b"SAS     SAS     SASLIB  9.4     Linux".ljust(64) + stamp + cards(stamp))
    file.write(header("MEMBER", "000000000000000001600000000140") + header("DSCRPTR"))
    file.write(b"SAS     PK      SASDATA 9.4     Linux".ljust(64) + stamp + cards(stamp))
    file.write(header("NAMESTR", f"000000{frame.shape[1]:04}" + "0" * 20))
    fields = b""
    for number, (name, column) in enumerate(frame.items()):
        kind = 1 if column.dtype.kind in "if" else 2
        start = b"".join(value.to_bytes(2) for value in (kind, 0, 8, number + 1))
        labels = f"{name.upper():48}{(formats or {}).get(name, ''):8}".encode()
        fields += ((start + labels).ljust(84, b"\0") + (8 * number).to_bytes(4)).ljust(140, b"\0")
    cells = [f"{cell:8}".encode() if isinstance(cell, str) else ibm(cell) for cell in frame.to_numpy().ravel()]
    file.write(cards(fields) + header("OBS") + cards(b"".join(cells)))
    return file.getvalue()


def test_sas_transport(clean, same, tmp_path):
    (path := tmp_path / "a.xpt").write_bytes(transport(clean))
    same(path)
    path.write_bytes(transport(clean.assign(note="")))  # Blank text at the end looks like padding.
    same(path)
    path.write_bytes(transport(clean.assign(time=(3600 * clean["time"]).round() + 2e9), {"time": "DATETIME"}))
    same(path)
    path.write_bytes(transport(clean)[:-30])
    with pytest.raises(nlme.DataError, match="a.xpt cannot be read .*cut short"):
        nlme.read_data(path)


@pytest.mark.parametrize("options", [{}, {"sep": ";"}, {"sep": ";", "decimal": ","}, {"na_rep": "n/a"}])
def test_a_long_file_reads_as_a_short_one(options, tmp_path):
    clean = load("phenobarbital")
    long = pd.concat([clean.assign(id=clean["id"] + 100 * copy) for copy in range(15)], ignore_index=True)
    (path := tmp_path / "a.csv").write_text(text(long, **options))
    np.testing.assert_array_equal(nlme.read_data(path).to_frame(), long)
    sep = options.get("sep", ",")
    path.write_text(text(long, **options) + sep.join(["9999", "0", "-1", "", "1", "1"]))
    with pytest.raises(nlme.DataError, match=f"row {len(long) + 2} .*amt is negative"):
        nlme.read_data(path)
