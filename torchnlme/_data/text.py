"""From the bytes of a text file to rows of cells: its encoding, separator and quoting."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from .._errors import DataError
from .layout import Likeness, Row, is_comment, is_data, top_rows

# Of two that serve equally the earlier wins, since a comma may be a decimal mark and a space part of a value.
_SEPARATORS = (";", "\t", "|", ",", " ")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Western text has a few accents among plain letters. Other scripts, and UTF-8 mixed in, look different.
_NOT_WESTERN = re.compile(
    rb"[\x80-\xff]{3}|(?<![A-Za-z])[\x80-\xff]{2}(?![A-Za-z])|[\xc2-\xc5][\x80-\xbf]|[\x81\x8d\x8f\x90\x9d]"
)


def _undecodable(path: Path, before: str, problem: str) -> DataError:
    line = len(re.findall(r"\r\n?|\n", before)) + 1
    return DataError(f"{path}, row {line}: {problem}. Save the file as CSV (UTF-8), or pass encoding=.")


def decode(path: Path, raw: bytes, encoding: str | None, notes: list[str]) -> bytes:
    """The file's text in UTF-8, which takes less memory than a string does once it is read by lines."""
    encoding = encoding or next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    even, odd = raw[:200:2].count(0), raw[1:200:2].count(0)
    if encoding is None and 4 * abs(odd - even) > len(raw[:200]):
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    try:
        raw = raw.decode(encoding or "utf-8").encode(errors="replace")
    except UnicodeDecodeError as error:
        if encoding:
            before = raw[: error.start].decode(error.encoding, errors="replace")
            raise _undecodable(path, before, f"the text is not {encoding}") from None
        if foreign := _NOT_WESTERN.search(raw):
            before = raw[: max(foreign.start(), error.start)].decode("latin-1")
            raise _undecodable(path, before, "the encoding is neither UTF-8 nor Windows-1252") from None
        raw = raw.decode("cp1252").encode()
        notes.append("The file is not UTF-8, and was read as Windows-1252. If its text looks wrong, pass encoding=.")
    if b"\0" in raw:
        raw = re.sub(rb'(?<!\0)\0++(?=[,;\t|"\r\n]|\Z)', b"", raw)  # Fixed-width exports pad a value so.
        if (position := raw.find(b"\0")) >= 0:
            raise _undecodable(path, raw[:position].decode(), "this is not text")
    return raw.replace(codecs.BOM_UTF8, b"").replace(b"\r\r\n", b"\n").rstrip(b"\x1a")


def unwrap(text: bytes) -> bytes:
    """A spreadsheet that took each line for one cell saves it in quotation marks."""
    if not re.fullmatch(rb'(?:"(?:[^"\r\n]|"")*+"(?:[\r\n]++|\Z))++', text):
        return text
    return b"\n".join(line[1:-1].replace(b'""', b'"') for line in text.splitlines())


def split(path: Path, text: bytes, separator: str) -> Iterator[Row]:
    lines: Iterator[str] = io.TextIOWrapper(io.BytesIO(text), encoding="utf-8")
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line, width = 1, 2
    try:
        for cells in reader:
            if reader.line_num == line:
                width = len(cells) or width
            elif any(_holds_a_row(cell, separator, max(width, len(cells))) for cell in cells):
                raise csv.Error("a quoted value runs on into the next rows")
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"{path}, row {line}: {error}. Look for a quotation mark that is never closed.") from None


def _holds_a_row(cell: str, separator: str, width: int) -> bool:
    rows = (line.split(separator) for line in cell.split("\n")[1:])
    return any(len(row) >= width or (len(row) > 2 and is_data(row)) for row in rows)


def choose_separator(path: Path, text: bytes, likeness: Likeness, width: int | None) -> str:
    """The separator under which the top of the file looks most like a table."""

    def readable(separator: str) -> Iterator[Row]:
        with suppress(DataError):  # It is raised again if this separator is chosen.
            yield from split(path, text, separator)

    def merit(separator: str) -> tuple[bool, bool, int, bool, int]:
        rows = [cells for _, cells in top_rows(readable(separator)) if any(cells)]
        body = [cells for cells in rows if not is_comment(cells[0])]
        widths = Counter(len(cells) for cells in body if len(cells) > 1)
        usual, count = widths.most_common(1)[0] if widths else (0, 0)
        names = {len(cells): 0 for cells in rows}
        for cells in rows:
            names[len(cells)] = max(names[len(cells)], likeness(cells) * (len(cells) > 1))
        # The words of a title may be names too, but a title is seldom as wide as the rows.
        fitting = max(names.get(usual + extra, 0) for extra in (-1, 0, 1))
        marked = separator != " " and 2 * count > len(body)
        return usual == width, marked and fitting > 0, fitting, marked, count

    present = [separator for separator in _SEPARATORS if separator.encode() in text]
    return max(present, key=merit) if len(present) > 1 else (*present, ",")[0]
