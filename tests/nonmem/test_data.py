"""$INPUT and $DATA."""

import numpy as np
import pytest
from streams import read, written

import torchnlme as nlme

MODEL = "$PRED\nY = THETA(1) + ETA(1) + EPS(1)\n$THETA 1\n$OMEGA 1\n$SIGMA 1\n"
ROWS = "1,0,5,60\n1,1,6,60\n2,0,7,80\n2,1,8,80\n3,0,9,100\n"


def columns(data, items="ID TIME DV WT", options=""):
    study = read(f"$PROB\n$INPUT {items}\n$DATA study.csv {options}\n{MODEL}", data)
    return {column.name: column.values.tolist() for column in study.data._records.columns.values()}


@pytest.mark.parametrize(
    ("options", "kept"),
    [
        ("IGNORE=(ID.EQ.1, WT.GT.90)", [7, 8]),
        ("IGNORE(ID=1) IGN=(TIME.NE.0)", [7, 9]),
        ("ACCEPT=(WT<70,WT>=100)", [5, 6, 9]),
        ("IGNORE=(WT.EQ.60.0)", [5, 6, 7, 8, 9]),  # As text, 60 is not 60.0.
        ("IGNORE=(WT.EQN.60.0)", [7, 8, 9]),
        ("IGNORE=2", [5, 6, 9]),
        ("RECORDS=3", [5, 6, 7]),
    ],
)
def test_rows_are_chosen(options, kept):
    assert columns(ROWS, options=options)["DV"] == kept


def test_synonyms_dropped_columns_and_tests_of_them():
    found = columns("#\n1,a,0,5\n1,b,1,6\n", "SUBJ=ID SITE=DROP TIME DV=CONC", "IGNORE=(SITE.EQ.b)")
    assert found == {"ID": [1], "TIME": [0], "DV": [5], "MDV": [0]}


@pytest.mark.parametrize(("options", "null"), [("", 0), ("NULL=9", 9)])
def test_separators_short_rows_and_fortrans_numbers(options, null):
    found = columns("1 0\t1.5D1 , 2-1\n1,1,.\r\n1,,3,+,77\n", options=options)
    assert (found["TIME"], found["DV"], found["WT"]) == ([0, 1, null], [15, null, 3], [0.2, null, 0])


def test_an_identifier_that_comes_back_is_a_new_subject():
    study = read(f"$PROB\n$INPUT ID DV\n$DATA study.csv\n{MODEL}", "1,5\n2,6\n1,7\n")
    assert study.data.n_subjects == 3


@pytest.mark.parametrize(
    ("name", "dates"),
    [("DATE", ["2/28/2000", "3/1/2000"]), ("DAT1", ["28.02.00", "01.03.00"]), ("DAT2", ["99-12-31", "00-1-2"])],
)
def test_dates_and_clock_times_count_from_the_first_row(name, dates):
    data = f"1,{dates[0]},8:30,5\n1,{dates[1]},9:50,6\n"
    assert columns(data, f"ID {name}=DROP TIME DV")["TIME"] == [0, 49.33]
    assert columns(data, f"ID {name}=DROP TIME DV", "TRANSLATE=(TIME/24/4)")["TIME"] == [0, 2.0554]


def test_a_windows_path_and_a_replacement(tmp_path):
    (tmp_path / "Data").mkdir()
    (tmp_path / "Data/PK.csv").write_text("1,5\n")
    path = written(f'$PROB\n$INPUT ID DV\n$DATA "..\\{tmp_path.name}\\data\\pk.CSV"\n{MODEL}', "1,5\n2,6\n", tmp_path)
    assert nlme.read_nonmem(path).data.n_subjects == 1
    assert nlme.read_nonmem(path, data=tmp_path / "study.csv").data.n_subjects == 2
    frame = nlme.datasets.theophylline()[["id", "conc"]]
    records = nlme.read_nonmem(path, data=frame).data._records
    np.testing.assert_array_equal(records.role("y"), frame["conc"])


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ("ID,TIME,DV,WT\n" + ROWS, "", r"study.csv, row 1: 'ID' in column ID .* IGNORE=@"),
        (ROWS + "3,1,BLQ,100\n", "", "row 6: 'BLQ' in column DV"),
        (ROWS, "IGNORE=(WT>0)", "no rows left"),
        (ROWS, "IGNORE=(AGE>0)", "line 3: IGNORE tests AGE"),
        (ROWS, "IGNORE=(ID.EQ.1.AND.WT>0)", "line 3: IGNORE takes conditions"),
        (ROWS, "(4F5.0)", "line 3: a Fortran format"),
    ],
)
def test_what_cannot_be_read_is_named(data, options, message):
    with pytest.raises((nlme.DataError, nlme.ModelError), match=message):
        columns(data, options=options)
