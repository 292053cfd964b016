"""Opens a file by what it holds, whatever its name: text, a workbook, Parquet or SAS's, and packed or not."""

import io
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from .._errors import DataError
from .layout import Likeness, tabulate
from .packing import ZIPPED, unpacked
from .row_names import are_quoted
from .sas import DATA_SET, TRANSPORT, read_sas
from .sheet import Sheet, from_frame
from .text import choose_separator, decode, split, unwrap
from .workbooks import OLD_EXCEL, read_workbook

# Taken for text, these would get a message about encodings or columns.
_UNREAD = {
    rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|(?s:.{257})ustar[\0 ]": "an archive other than gzip, bzip2, xz or zip",
    rb"RD[XA][23]\n|X\n\0\0\0[\2\3]": "a file of R's own",
    rb"\*\*COMPRESSED\*\* |LIB CONTROL ": "from SAS's PROC CPORT, which only SAS can read",
    rb"\$FL[23]@|<stata_dta>": "a file of SPSS or Stata",
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype html|html|table)\b": "a web page or XML",
}


def from_file(
    path: Path,
    likeness: Likeness,
    names: Sequence[str] | None,
    sep: str | None,
    encoding: str | None,
    sheet: str | int | None,
) -> Sheet:
    if not path.is_file():
        raise FileNotFoundError(f"There is no data file at {path.resolve()}. Check the path and the working folder.")
    raw = unpacked(path)
    for start, kind in _UNREAD.items():
        if re.match(start, raw):
            raise DataError(f"{path} is {kind}. Give the data as CSV, or as a DataFrame.")
    try:
        if raw.startswith((ZIPPED, OLD_EXCEL)):
            return read_workbook(path, raw, likeness, names, sheet)
        if raw.startswith((TRANSPORT, DATA_SET)):
            return read_sas(path, raw, names, encoding)
        if raw.startswith(b"PAR1\x15"):
            table = from_frame(pd.read_parquet(io.BytesIO(raw)), str(path), names)
            table.rows = np.arange(1, len(table.rows) + 1)
            return table
    except (DataError, ImportError, MemoryError):
        raise
    except Exception as error:  # Each library has its own ways to fail on a damaged file.
        raise DataError(f"{path} cannot be read ({error}). Check that it is whole, or save it as CSV.") from error
    notes: list[str] = []
    text = unwrap(decode(path, raw, encoding, notes))
    del raw  # It may be large.
    separator = sep or choose_separator(path, text, likeness, None if names is None else len(names))
    table = tabulate(str(path), split(path, text, separator), likeness, names, typed=False, quoted=are_quoted(text))
    if not sep and separator == " " and (mixed := [name for name in table.columns if re.search("[,;]", name)]):
        raise DataError(
            f"{path}: the header mixes spaces with another separator, in {mixed[0]!r}. Use one throughout, or pass "
            "sep=' ' if that is a column's name."
        )
    table.notes, table.separator = notes + table.notes, separator
    return table
