"""Any table reads back as it was written, and any damage gives data or a DataError."""

import csv
import io
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torchnlme as nlme

FILE = (
    "ID,DATE,TIME,AMT,II,ADDL,EVID,DV,DVID,SEX\n1,2024-01-31,8:00,10,12,2,1,.,.,f\n"
    "1,2024-02-01,9:30,.,.,.,0,4.5,1,f\n2,2024-01-31,8:00,10,0,0,1,.,.,m\n2,2024-01-31,9:00,.,.,.,0,3.25,2,m\n"
)
PIECES = [*',;\t "\n\r.#C:-/=\0', "", "1e999", "inf", "NA", "ID", "9" * 400, "²", "٣", "\ufeff", "é", "1,5", "pm"]
NAMES = ["time", "dv", "amt", "dose", "evid", "mdv", "addl", "ss", "cmt", "dvid", "date", "dat2", "C", "wt", "", 3]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz") / "a.csv"


def read_or_refuse(source, name):
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", nlme.DataWarning)
        try:
            data = nlme.read_data(source)
        except nlme.DataError as error:
            assert name in str(error)
        else:
            assert 0 < data.n_subjects <= len(data.to_frame()) >= data.n_doses + data.n_observations
            assert name in repr(data)


@settings(max_examples=150)
@given(
    rows=st.lists(
        st.tuples(
            st.floats(0, 1e6),
            st.none() | st.floats(allow_nan=False, allow_infinity=False),
            st.text('ab ,;"|é\t', max_size=6).map(lambda text: f"x{text}x"),
        ),
        min_size=1,
        max_size=6,
    ),
    separator=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    missing=st.sampled_from(["", ".", "NA"]),
    title=st.sampled_from(["", "Study 7", "time; dose, and id"]),
)
@pytest.mark.filterwarnings("ignore::torchnlme.DataWarning")
def test_a_table_reads_back(path, rows, separator, decimal, ending, encoding, missing, title):
    rows = [(0.5, 0.25, "xx"), *rows]  # This row settles the decimal mark.
    file = io.StringIO(newline="")
    writer = csv.writer(file, delimiter=separator, lineterminator=ending)
    writer.writerows([[title] * bool(title), ["id", "time", "dv", "note"]])
    for subject, (*numbers, note) in enumerate(rows):
        writer.writerow([subject, *(missing if n is None else repr(n).replace(".", decimal) for n in numbers), note])
    path.write_bytes(file.getvalue().encode(encoding))
    frame = nlme.read_data(path).to_frame()
    np.testing.assert_array_equal(frame[["time", "dv"]], np.array([row[:2] for row in rows], dtype=float))
    assert list(frame["note"]) == [row[2] for row in rows]


@settings(max_examples=300)
@given(st.lists(st.tuples(st.integers(0, len(FILE)), st.integers(0, 12), st.sampled_from(PIECES)), max_size=4))
def test_a_damaged_file(path, edits):
    text = FILE
    for position, length, piece in edits:
        text = text[:position] + piece + text[position + length :]
    path.write_bytes(text.encode())
    read_or_refuse(path, "a.csv")


@settings(max_examples=150)
@given(st.sampled_from([b"", b"\xff\xfe", b"id,dv\n1,", b"PAR1\x15", b"PK\x03\x04", b"HEADER RECORD*"]), st.binary())
def test_any_bytes(path, start, rest):
    path.write_bytes(start + rest)
    read_or_refuse(path, "a.csv")


CELLS = [
    st.integers(0, 2),
    st.floats(),
    st.none() | st.booleans(),
    st.none() | st.datetimes(),
    st.none() | st.timedeltas(pd.Timedelta(days=-2), pd.Timedelta(days=2)),
    st.sampled_from([*PIECES, "8:00", "2024-01-31", "1", None, 1.5, b"\xff", (1, 2), 1j, 10**30]),
]
COLUMNS = st.one_of(st.lists(cells, min_size=3, max_size=3) for cells in CELLS)


@settings(max_examples=300)
@given(st.just([1, 1, 2]) | COLUMNS, st.dictionaries(st.sampled_from(NAMES), COLUMNS, max_size=4), st.booleans())
def test_any_frame(ids, columns, nullable):
    frame = pd.DataFrame(columns | {"id": ids})
    if nullable:
        frame = frame.astype(dict.fromkeys(frame.select_dtypes(float), "Float64"))
    read_or_refuse(frame, "the DataFrame")
