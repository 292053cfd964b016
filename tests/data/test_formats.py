"""Files as R, SAS, old Excel and archivers write them."""

import bz2
import contextlib
import csv
import datetime
import gzip
import io
import lzma
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import xlwt

import torchnlme as nlme
from torchnlme._data import as_records, packing

pytestmark = pytest.mark.filterwarnings("error::torchnlme.DataWarning")

CLEAN = nlme.datasets.phenobarbital()
TEXT = CLEAN.to_csv(index=False).encode()
DATES = pd.DataFrame({"ID": [1, 1, 1, 2, 2], "TIME": [23434.0, 23434, 23436, 23444, 23445], "DV": 1.0})
HOURS = [0, 0, 48, 0, 24]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "study").write_bytes(content if isinstance(content, bytes) else content.encode())
        return nlme.read_data(tmp_path / "study", **options)

    return read


def assert_clean(data):
    np.testing.assert_allclose(data.to_frame().rename(columns=str.lower)[CLEAN.columns].astype(float), CLEAN)


def write_table(frame, sep, quote, na="NA"):
    """As R's function of that name."""
    frame, options = (
        frame.set_axis(map(str, range(1, len(frame) + 1))),
        {"sep": sep, "index_label": False, "lineterminator": "\n"},
    )
    written = frame.to_csv(**options, quoting=csv.QUOTE_NONNUMERIC if quote else csv.QUOTE_MINIMAL, na_rep="<>")
    return written.replace('"<>"', na).replace("<>", na)


@pytest.mark.parametrize("quote", [True, False])
@pytest.mark.parametrize(("sep", "na"), [(" ", "NA"), (",", ""), ("\t", ""), (";", "NA")])
@pytest.mark.parametrize("last", [np.nan, CLEAN["conc"], 1.0], ids=["empty", "gaps", "full"])
def test_row_names(sep, na, quote, last, read):
    content, unproven = write_table(CLEAN.assign(last=last), sep, quote, na), last is np.nan and not (quote or na)
    with pytest.warns(nlme.DataWarning, match="was taken for a row name") if unproven else contextlib.nullcontext():
        data = read(content)
    assert_clean(data)
    assert "row name" in repr(data)
    assert_clean(read(content, names=["row", *CLEAN.columns, "last"]))
    if quote:
        assert_clean(read(content, names=[*CLEAN.columns, "last"]))


@pytest.mark.parametrize(
    "frame",
    [CLEAN.assign(study=7)[["study", *CLEAN.columns]], CLEAN.rename(columns={"time": "tad"})],
    ids=["a study first", "another name for time"],
)
def test_row_names_in_other_layouts(frame, read):
    with pytest.warns(nlme.DataWarning, match="was taken for a row name"):
        assert read(write_table(frame.assign(last=np.nan), ",", False, "")).n_subjects == 59


ONCE = pd.DataFrame({"ID": range(1, 9), "TIME": [2, 3, 3, 5, 5, 5, 8, 8], "DV": [1, 0, 1, 0, 1, 1, 0, 1], "TRT": 1})


@pytest.mark.parametrize("label", ["{}", '"10{}"'])
def test_one_row_a_subject_is_not_taken_for_row_names(label, read):
    lines = ONCE.assign(ID=ONCE["ID"].map(label.format)).to_csv(index=False, quoting=csv.QUOTE_NONE, quotechar="'")
    assert read(lines).n_subjects == 8
    ending = "\n".join(line + "," * (number > 0) for number, line in enumerate(lines.splitlines()))
    with pytest.warns(nlme.DataWarning, match="was not taken for, but may be, a row name"):
        assert read(ending).n_subjects == 8
    assert read(ending, names=list(ONCE)).n_subjects == 8


def test_row_names_that_the_cells_do_not_prove_get_a_warning(read):
    once = CLEAN.dropna(subset="conc").groupby("id").tail(1)[["id", "time", "conc"]].assign(id=lambda f: f["id"] + 100)
    assert list(read(write_table(once, ",", quote=True)).to_frame()["id"]) == list(once["id"])
    with pytest.warns(nlme.DataWarning, match="was taken for a row name.*names="):
        assert list(read(write_table(once, ",", quote=False)).to_frame()["id"]) == list(once["id"])
    with pytest.warns(nlme.DataWarning) as caught:
        read(write_table(CLEAN[["id", "time", "wt"]].sort_values("time").assign(y=np.nan), ",", False, ""))
    assert "may be, a row name" in str(caught[0].message)
    padded = write_table(CLEAN[["id", "time", "wt"]].assign(y=np.nan), ",", False, "").replace("\n", ",\n", 1)
    with pytest.warns(nlme.DataWarning, match="may be, a row name"):
        read(padded)


def test_a_numbered_row_that_ends_in_a_separator_is_not_shifted(read):
    numbered = CLEAN.to_csv(index_label="ref", lineterminator="\n").replace("\n", ",\n").replace(",\n", "\n", 1)
    assert_clean(read(numbered))
    with pytest.raises(nlme.DataError, match="row 2 has 7 values, but there are 6"):
        read(CLEAN.assign(more=1).to_csv(index=False).replace(",more", ""))


def test_a_repeated_name_matters_only_where_it_is_used(read):
    data = read("id,time,dv,wt,WT\n1,0,5,70,154\n")
    with pytest.raises(nlme.DataError, match="several columns called 'wt'.*'wt .column 4.', 'WT .column 5.'"):
        as_records(data).column("wt")
    assert as_records(data).column("WT (column 5)").values == [154]
    assert read("id,time,dv,occ,occ,date,date,cmt,cmt\n1,0,5,1,2,2024-01-01,2024-01-02,1,2\n").n_observations == 1
    with pytest.raises(nlme.DataError, match="may be the date"):
        read("id,time,dv,date,date\n1,8:00,5,2024-01-01,2024-01-02\n")
    with pytest.raises(nlme.DataError, match="may be the y"):
        read("id,cp,cp\n1,2,3\n", y="cp")
    assert as_records(read("id,cp,cp\n1,2,3\n", y="cp (column 3)")).role("y") == [3]


def zipped(files):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return file.getvalue()


PACKERS = {
    "gzip": gzip.compress,
    "gzip in parts": lambda raw: gzip.compress(raw[:99]) + gzip.compress(raw[99:]),
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zip from a Mac": lambda raw: zipped({"pk/": "", "pk/a": raw, "__MACOSX/pk/._a": "x", "pk/.DS_Store": "x"}),
    "gzip in zip": lambda raw: zipped({"a.gz": gzip.compress(raw)}),
}


def workbook(frame):
    frame.to_excel(file := io.BytesIO(), index=False, engine="openpyxl")
    return file.getvalue()


@pytest.mark.parametrize("packer", PACKERS)
def test_any_format_may_be_packed(packer, read, monkeypatch):
    pack = PACKERS[packer]
    for content in (TEXT, TEXT.decode().encode("utf-16"), CLEAN.to_parquet(), workbook(CLEAN)):
        assert_clean(read(pack(content)))
    with pytest.raises(nlme.DataError, match="study cannot be unpacked.*whole"):
        read(pack(TEXT)[:-40])
    monkeypatch.setattr(packing, "MOST_UNPACKED", len(TEXT) - 1)
    for content in (pack(TEXT), workbook(CLEAN)):
        with pytest.raises(nlme.DataError, match="study unpacks to more than .* GB"):
            read(content)


def test_an_archive_must_hold_one_file(read):
    with pytest.raises(nlme.DataError, match="holds 'a.csv', 'b.csv'. Give the one"):
        read(zipped({"a.csv": TEXT, "b.csv": TEXT}))


@pytest.fixture(params=[5, 8])
def transport(request, tmp_path):
    def written(frame, **formats):
        path = tmp_path / "a.xpt"
        pyreadstat.write_xport(frame, str(path), file_format_version=request.param, variable_format=formats)
        return path.read_bytes()

    return written


def test_sas_transport(transport, read):
    data = read(gzip.compress(transport(CLEAN.assign(site="Besançon"))))
    assert_clean(data)
    assert set(data.to_frame()["site"]) == {"Besançon"}


@pytest.mark.parametrize("form", ["DATE9.", "YYMMDD10.", "DDMMYY8.", "MMDDYY10.", "E8601DA.", "WORDDATE.", "WEEKU5."])
def test_a_sas_date_gives_hours_as_the_time_and_stays_a_number_elsewhere(form, transport, read):
    frame = read(transport(DATES.assign(BORN=100.0), TIME=form, BORN=form)).to_frame()
    assert list(frame["TIME"]) == HOURS and set(frame["BORN"]) == {100}
    assert list(read(transport(DATES, TIME="BEST12.")).to_frame()["TIME"]) == list(DATES["TIME"])


def test_a_sas_date_and_clock_time(transport, read):
    content = transport(DATES.assign(DATE=DATES["TIME"], TIME=[28800.0, 30600, 0, 0, 0]), TIME="TIME5.", DATE="DATE9.")
    assert list(read(content).to_frame()["TIME"]) == [0, 0.5, 40, 0, 24]


def test_a_sas_data_set(read):
    """R's haven wrote it, with the dates of DATES."""
    content = Path(__file__).with_name("dates.sas7bdat").read_bytes()
    frame = read(content).to_frame()
    assert list(frame["TIME"]) == HOURS and set(frame["SITE"]) == {"Besançon"}
    with pytest.raises(nlme.DataError, match="study cannot be read"):
        read(content[:-5000])


def days(frame):
    return frame.assign(TIME=[datetime.date(1960, 1, 1) + datetime.timedelta(day) for day in frame["TIME"]])


def old_workbook(frame, failed=None):
    book, date = xlwt.Workbook(), xlwt.easyxf(num_format_str="DD/MM/YYYY")
    book.add_sheet("Notes").write(0, 0, "none")
    sheet = book.add_sheet("PK")
    for row, cells in enumerate([["Study 12"], [], frame.columns, *frame.astype(object).to_numpy()]):
        for column, cell in enumerate(cells, 1):
            if (row, column) == failed:
                sheet.row(row).set_cell_error(column, 0x07)
            elif not pd.isna(cell):
                sheet.write(row, column, cell, *[date] * isinstance(cell, datetime.date))
    book.save(file := io.BytesIO())
    return file.getvalue()


def test_a_date_gives_hours_in_every_typed_format(read):
    for content in (days(DATES).to_parquet(), workbook(days(DATES)), old_workbook(days(DATES))):
        assert list(read(content).to_frame()["TIME"]) == HOURS


def test_old_excel(read):
    assert_clean(read(old_workbook(CLEAN)))
    with pytest.raises(nlme.DataError, match="row 5 .*'#DIV/0!' in column conc"):
        read(old_workbook(CLEAN, failed=(4, 1 + list(CLEAN).index("conc"))))


def test_a_failed_formula_in_an_open_document(read):
    def cell(text, kind="string", count=1):
        value = f'office:value="{text}"' if kind == "float" else 'office:string-value=""' * (kind == "error")
        kinds = f'office:value-type="{kind.replace("error", "string")}" calcext:value-type="{kind}"'
        repeated = f'table:number-columns-repeated="{count}"'
        return f"<table:table-cell {kinds} {value} {repeated}><text:p>{text}</text:p></table:table-cell>"

    rows = [cell("id") + cell("time") + cell("dv"), cell(1, "float", 3), cell(1, "float", 2) + cell("#REF!", "error")]
    spaces = " ".join(f'xmlns:{name}="{name}"' for name in ("office", "table", "text", "calcext"))
    body = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    content = f'<office:body {spaces}><table:table table:name="PK">{body}</table:table></office:body>'
    files = {"mimetype": "application/vnd.oasis.opendocument.spreadsheet", "content.xml": content}
    with pytest.raises(nlme.DataError, match="row 3 .*'#REF!' in column dv"):
        read(zipped(files | {"META-INF/manifest.xml": "<manifest/>"}))
