"""What the reader makes of a file, and what it says where the file leaves a doubt."""

import tracemalloc

import numpy as np
import openpyxl
import pandas as pd
import pytest

import torchnlme as nlme

pytestmark = pytest.mark.filterwarnings("error::torchnlme.DataWarning")


@pytest.fixture
def read(tmp_path):
    """Reads a file written on one line, with " / " between its rows."""

    def read(content, **options):
        path = tmp_path / "study.csv"
        path.write_bytes((content if isinstance(content, bytes) else content.encode()).replace(b" / ", b"\n"))
        return nlme.read_data(path, **options)

    return read


REFUSED = [
    ("", "is empty"),
    ("id,time,dv", "no rows of data"),
    ("1,0,5 / 1,1,4", "no header.*names="),
    ("who,time,dv / 1,0,5", "identifies the subjects.*id=.*who, time, dv"),
    ("1,0,5 / id,time,dv / 1,1,4", "row 1: there is data above the header"),
    ("id,time,dv,DV / 1,0,5,6", "'dv .column 3.', 'DV .column 4.' may be the y.*y="),
    ("id,time,conc (mg/L),conc (uM) / 1,0,5,9", "may be the y.*y="),
    ("id,time,dv / 1,0,5 / 1,1", "row 3 has 2 values, but there are 3 columns"),
    ("id,time,dv / 1,0,5 / 1,1,4,5", "row 3 has 4 values"),
    ("id,time,dv / C1,0,5 / C1,1", "row 3 has 2 values"),
    ("id,time,dv,wt / 1,0,5,70 / 1,1,4,5, / 1,2,3,", "row 3 has 5 values"),
    ('id,time,dv,note / 1,0,5,"a / 1,1,4,b / 1,2,3,c', "row 2: .*quotation mark"),
    ('id,time,dv,note / 1,0,5,"a / b" /  / 1,x,4,c', r"row 5 \(subject 1\): 'x' in column time"),
    ("id,time,dv / 1,0,5 / ,1,4", "row 3: column id is empty"),
    ("id,time,dv / a,0,5 / NA,1,4", "row 3: column id is empty"),
    ("id,time,dv / 1,0,5 / #N/A,1,4", "row 3: column id is empty"),
    ("id,time,dv / 1,0,5 / #REF!,1,4", "row 3: '#REF!' in column id"),
    ("id,time,dv / 1,0,5 / 2,1,4 / Total,1,9", "row 4: 'Total' in column id.*Remove"),
    ("id,time,dv / 1,0,5 / 1,1,<0.1", "row 3 .*'<0.1' in column dv.*CENS"),
    ("id,time,dv,mdv / 1,0,ND,1 / 1,1,BLQ,0", "row 3 .*'BLQ' in column dv"),
    ("id,time,dv / 1,0,5 / 1,1,10³", "row 3 .*'10³' in column dv"),
    ("id,time,dv / 1,0,5 / 1,1,1_000", "row 3 .*'1_000' in column dv"),
    ("id,time,dv / 1,0,5 / 1,1,1e999", "row 3 .*dv is infinite"),
    ("id,time,dv / 1,0,5 / 1,.,4", "row 3 .*time is missing"),
    ("id,time,dose,dv / 1,0,10,. / 1,1,ten,. / 1,2,.,4", "row 3 .*'ten' in column dose"),
    ("id,time,dose,dv / 1,0,10,. / 1,1,-,4 / 1,2,-,3", "row 3 .*'-' in column dose"),
    ("id,time,dose,dv / 1,0,10 mg,. / 1,1,.,4", "row 2 .*'10 mg' in column dose"),
    ("id,time,amt,evid / 1,0,10,101", "row 2 .*evid must be 0, 1, 2, 3 or 4"),
    ("id,time,amt,evid / 1,0,.,1", "row 2 .*amt is missing on a dose row"),
    ("id,time,amt / 1,0,-10", "row 2 .*amt is negative"),
    ("id,time,amt,ii,addl / 1,0,10,12,1.5", "row 2 .*addl must be a whole number"),
    ("id,time,dv,dvid / 1,0,5,1 / 1,1,4,.", "row 3 .*no dvid"),
    ('id,time,dv / 1,0.5,"1,234"', "row 2: '1,234' in column dv may have .*decimal="),
    ("id;time;dv / 1;0;1.234", "row 2: '1.234' in column dv may have .*decimal="),
    ("id;time;dv / 1;0,5;1.234", "row 2: '1.234' in column dv may have .*decimal="),
    ("id;time;dv / 1;0,5;2 / 1;1;1.5", "row 2: '0,5' in column time .* row 3: '1.5' in column dv"),
    ("id,date,time / 1,01/02/2024,8:00 / 1,02/02/2024,8:00", "row 3: .*column date.*date_order='dmy'"),
    ("id,date,time / 1,2024-02-30,8:00", "row 2: column date holds '2024-02-30'"),
    ("id,date,time / 1,2024-02-01,8:00 / 1,,9:00", "row 3: column date is missing"),
    ("id,time / 1,8:00 / 1,9:00 / 1,9:75", "row 4: column time holds '9:75'"),
    ("id,time / 1,23:00 / 1,1:00", "row 3: .*column time runs backwards.*DATE"),
    ("id,date,time / 1,2024-02-01,20 / 1,2024-02-02,8", "row 3: .*date='date'.*date=False"),
    ("id,dat2,time / 1,2024-02-01,8 / 1,2024-02-02,9", "row 3: .*date='dat2'.*date=False"),
    ("id,date,time / 1,2024-02-01,0800 / 1,2024-02-02,0930", "row 2: 800 in column time may be a clock time"),
    ("id,time / 1,8:00 / 1,13:00 am", "row 3: column time holds '13:00 am'"),
    ("id time dv,wt / 1 0 5,70 / 1 1 4,70", "mixes spaces with another separator, in 'dv,wt'"),
    ("id,occ / 1,1 / 1,#NAME?", "row 3 .*occ is #NAME"),
    ("id,dv / A,BLQ / B,4", "row 2 .*'BLQ' in column dv"),
    (b"id,site / 1,S\xc3\xa8te / 2,S\xe8te", "row 3: .*encoding="),
    (b"id,time,dv / 1,0,5 / 1,1\0\0\0,4 / 1,2,\0\0003", "row 4: this is not text"),
    (b"PK\x03\x04 and no more", "cannot be unpacked.*whole"),
    (b"X\n\0\0\0\3\0\4", "a file of R's own.*CSV"),
    (b"<html><table>", "a web page or XML.*CSV"),
    (b"PAR1\x15 and no more", "cannot be read.*whole"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED)
def test_refused(read, content, message):
    with pytest.raises(nlme.DataError, match=f"study.csv.*{message}"):
        read(content)


@pytest.mark.parametrize(
    ("content", "message", "counts", "remedy"),
    [
        ("id,dv / 1,5 / 2,4 / 1,3", "row 4: subject 1 comes back", (2, 0, 3), {"repeated_ids": "join"}),
        ("id,dv / 01,5 / 1,4", "row 3: '01' and '1' in column id", (2, 0, 2), None),
        ("id,dv,sex / 1,5,male / 2,4,Male", "row 2: 'Male' and 'male' in column sex", (2, 0, 2), None),
        ("id,dv / 1,5 / C1,4", "row 3: rows with C1 in column id were dropped", (1, 0, 1), None),
        ("arm,id / 1,1 / C,2", "row 3: rows with C in column arm were dropped", (1, 0, 0), None),
        ("lot,id / A,1 / #7,2", "row 3: rows with #7 in column lot were dropped", (1, 0, 0), None),
        ("id,day,time,amt / 1,1,8:00,1 / 1,2,9:00,1", "row 2: .*time was read without day", (1, 2, 0), {"date": "day"}),
        ("id,amt,dv / 1,10,5 / 1,0,4", "row 2: a row with both amt and dv", (1, 1, 1), {"amt": False}),
        ("id,amt,dv,evid / 1,10,5,0", "row 2: the amount in column amt is not given", (1, 0, 1), {"amt": False}),
        ("id,dose,dv / 1,10,0 / 1,0,4", "row 2: column dose was read as a covariate", (1, 0, 2), {"amt": "dose"}),
        ("id,amt,adm / 1,10,2", "row 2: column adm was read as the dose's compartment", (1, 1, 0), {"cmt": "adm"}),
        ("id,amt,cmt,dv / 1,0,2,5 / 1,0,3,4", "row 3: .* cmt were read as one", (1, 0, 2), {"endpoint": "cmt"}),
        ("id,time,dv / 1,0:30,5 / 1,1:00,4", "row 2: column time was read as the time of day", (1, 0, 2), None),
    ],
)
def test_doubts(read, content, message, counts, remedy):
    with pytest.warns(nlme.DataWarning, match=f"study.csv, {message}") as caught:
        data = read(content)
    assert (data.n_subjects, data.n_doses, data.n_observations) == counts
    assert caught[0].filename == __file__
    assert str(caught[0].message).split(": ", 1)[1] in repr(data)
    if remedy:
        read(content, **remedy)


@pytest.mark.parametrize(
    ("content", "options", "values"),
    [
        ('id,x / 1,"1,234"', {"decimal": "."}, [1234]),
        ('id,x / 1,"1,234"', {"decimal": ","}, [1.234]),
        ('id,x / 1,"1,234" / 1,"1,234.5"', {}, [1234, 1234.5]),
        ("id;x / 1;1.234 / 1;1.234,5", {}, [1234, 1234.5]),
        ("id;x / 1;1,234 / 1;0,5", {}, [1.234, 0.5]),
        ("id;x / 1;1.234 / 1;0.5", {}, [1.234, 0.5]),
        ("id;x / 1;1\u00a0234,5 / 1;\u22122", {}, [1234.5, -2]),
        ("id,x / 1,TRUE / 1,false / 1,-Inf", {}, [1, 0, -np.inf]),
        ("id,x / 1,Se\u0300te / 2,S\u00e8te", {}, ["S\u00e8te"] * 2),
        ("x,id / Control,1 / 10,2", {}, ["Control", "10"]),
        ("x,dv / S1,5 / #S1,4 / S2,3", {"id": "x"}, ["S1", "S2"]),
        ("x,dv / 1,5 / 1.0,4 / 1e+05,3", {"id": "x"}, [1, 1, 100_000]),
        ("x,dv / 1,5 / 2,4 / 1,3", {"id": "x", "repeated_ids": "split"}, ["1", "2", "1 (2)"]),
        ("x,dv / 90071992547409931,5 / 90071992547409932,4", {"id": "x"}, ["90071992547409931", "90071992547409932"]),
        ("id,x,mdv / 1,BLQ,1 / 1,4,0", {"y": "x"}, [np.nan, 4]),
        ("id,x / 1,70 / 1,. / 1,72", {}, [70, np.nan, 72]),
        ("id,date,x / 1,01/02/24,8:00 / 1,02/02/24,9:30", {"time": "x", "date_order": "dmy"}, [0, 25.5]),
        ("id,date,x / 1,01/02/24,8:00 / 1,01/02/24,9:30", {"time": "x"}, [0, 1.5]),
        ("id,dat2,x / 1,240131,8:00 / 1,240201,9:00", {"time": "x"}, [0, 25]),
        ("id,date,x / 1,45000.9,11:00 PM / 1,45001,12:30 AM", {"time": "x"}, [0, 1.5]),
        ("id,date,x / 1,2024-02-01,20 / 1,2024-02-02,8", {"time": "x", "date": "date"}, [0, 12]),
        ("id,date,x / 1,2024-02-01,20 / 1,2024-02-02,8", {"time": "x", "date": False}, [20, 8]),
        ("id,date,x / 1,2024-02-01,1 / 1,2024-02-08,2", {"time": "x"}, [1, 2]),
        ("id\tx / 1\t2", {"sep": r"\t"}, [2]),
    ],
)
def test_values(read, content, options, values):
    np.testing.assert_array_equal(read(content, **options).to_frame()["x"], values)


@pytest.mark.parametrize(
    ("content", "options", "roles"),
    [
        ("Obs,ID,CONC / 1,1,5", {}, {"id": "ID", "y": "CONC"}),
        ("id,amt,dose,dv / 1,10,10,.", {}, {"id": "id", "y": "dv", "amt": "amt"}),
        ("id,dose,dv,rate / 1,10,5,1", {}, {"id": "id", "y": "dv"}),
        ("id,dose,dv / 1,10,5 / 2,placebo,5", {}, {"id": "id", "y": "dv"}),
        ("id,Dose (mg),dv / 1,10,5", {}, {"id": "id", "y": "dv"}),
        ("id,dose,dv / 1,10,. / 1,.,5", {}, {"id": "id", "y": "dv", "amt": "dose"}),
        ("id,DV=DROP,LNDV=DV,DROP,DROP / 1,5,1.6,a,b", {}, {"id": "id", "y": "LNDV=DV"}),
        ("id,amt,cmt / 1,10,2", {"endpoint": "CMT"}, {"id": "id", "endpoint": "cmt", "amt": "amt", "cmt": "cmt"}),
        ("id,cens,cp / 1,1,5", {"cens": False, "y": "CP"}, {"id": "id", "y": "cp"}),
        ("Subject ID,Observation_ID / 1,1", {}, {"id": "Subject ID", "endpoint": "Observation_ID"}),
    ],
)
def test_roles(read, content, options, roles):
    lines = [line.split(maxsplit=1) for line in repr(read(content, **options)).splitlines() if line.startswith("  ")]
    assert {role: name for role, name in lines if role != "other"} == roles


def test_printing(read):
    data = read("Study / C,ID,TIME,AMT,DV,SEX / .,1,0,10,.,f /  / C,1,1,.,9,f / .,1,2,.,4,f / .,1,3,.,.,f")
    first, *rest = repr(data).splitlines()
    assert first.endswith("study.csv: 1 subjects, 1 doses, 1 observations")
    assert rest[4:] == [
        "  other     C, SEX (text)",
        "Rows kept with neither a dose nor an observation: 1",
        "Rows dropped: 3 (1 above the table, 1 empty, 1 commented out)",
    ]


@pytest.mark.parametrize(
    "option",
    [{"sep": ",,"}, {"decimal": ";"}, {"encoding": "western"}, {"names": "id,dv"}, {"y": True}, {"date_order": "d"}],
)
def test_a_wrong_option_is_named(read, option):
    with pytest.raises((TypeError, ValueError), match=f"{next(iter(option))}= takes"):
        read("id,dv / 1,5", **option)


def test_sources(read, tmp_path):
    data = read("id,cp / 1,5", y="cp")
    assert nlme.read_data(data).n_observations == 1
    with pytest.raises(TypeError, match="read already"):
        nlme.read_data(data, y=False)
    with pytest.raises(TypeError, match="a path, a DataFrame.*list"):
        nlme.read_data([1])
    with pytest.raises(FileNotFoundError, match="absent.csv"):
        nlme.read_data(tmp_path / "absent.csv")
    with pytest.raises(nlme.DataError, match="no columns"):
        nlme.read_data(pd.DataFrame())
    with pytest.raises(nlme.DataError, match=r"the DataFrame, row b \(subject 1\): time is missing"):
        nlme.read_data(pd.DataFrame({"id": 1, "time": [0, None]}, index=["a", "b"]))


def test_stored_numbers_have_no_decimal_mark():
    frame = pd.DataFrame({"id": 1, "dv": [1.234, "0,5"]})
    assert list(nlme.read_data(frame).to_frame()["dv"]) == [1.234, 0.5]


def test_workbooks(tmp_path):
    book = openpyxl.Workbook()
    for sheet, last in [(book.active, 4), (book.create_sheet("PD"), "#DIV/0!")]:
        for row in [[], ["id", "dv", "wt"], [1, 5, 70], [1, last, 70]]:
            sheet.append(row)
    book.save(path := tmp_path / "a.xlsx")
    for sheet in (None, "absent", 2):
        with pytest.raises(nlme.DataError, match="'Sheet', 'PD'.*sheet="):
            nlme.read_data(path, sheet=sheet)
    assert nlme.read_data(path, sheet=0).n_observations == 2
    with pytest.raises(nlme.DataError, match="row 4 .*'#DIV/0!' in column dv"):
        nlme.read_data(path, sheet="PD")


@pytest.mark.parametrize(
    ("ids", "addl", "message"),
    [
        ([1], [1e9], "row 0 .*more than 100,000 doses"),
        ([1, 1], [1e308, 1e308], "row 0 .*more than 100,000 doses"),
        ([1, 2, 2], [99_999, 50_000, 60_000], r"row 2 \(subject 2\).*more than 100,000 doses"),
        (range(600), 99_999, "more than 50,000,000 doses in all"),
    ],
)
def test_too_many_doses_are_refused_without_being_made(ids, addl, message):
    frame = pd.DataFrame({"id": ids, "time": 0, "amt": 1, "ii": 1, "addl": addl})
    tracemalloc.start()
    try:
        with pytest.raises(nlme.DataError, match=message):
            nlme.read_data(frame)
        assert tracemalloc.get_traced_memory()[1] < 1_000_000
    finally:
        tracemalloc.stop()


def test_the_limits_themselves_are_allowed():
    assert nlme.read_data(pd.DataFrame({"id": [1], "amt": 1, "ii": 1, "addl": 99_999})).n_doses == 1
    frame = pd.DataFrame({"id": np.ones(1_000_001, dtype=int), "dv": 1.0})
    assert nlme.read_data(frame[1:]).n_observations == 1_000_000
    with pytest.raises(nlme.DataError, match="more than 1,000,000 rows.*id="):
        nlme.read_data(frame)
