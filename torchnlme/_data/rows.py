"""Which rows of the table are data, and whose they are."""

import re

import numpy as np
import pandas as pd

from .._errors import DataError, listed
from .cells import MANY, Texts, as_text, distinct, first_with, is_missing, is_number, is_numeric, parse_number
from .layout import is_comment
from .sheet import Sheet, key

_WHOLE = re.compile(r"-?(0|[1-9]\d{0,14})([.,]0*)?|\d(\.\d+)?[eE]\+(0?\d|1[0-4])", re.ASCII)


def drop_other_rows(sheet: Sheet, roles: dict[str, str]) -> None:
    """Drops comments, empty rows and a row of units."""
    # A short cut, since a long file has many identifiers, and what follows looks at each one that is text.
    if len(sheet.rows) > MANY and isinstance((ids := sheet.columns[roles["id"]]).dtype, pd.StringDtype):
        texts = pd.Series(ids)
        if texts.str.fullmatch("[1-9][0-9]{0,14}", na=False).all():
            sheet.columns[roles["id"]] = texts.astype("int64[pyarrow]").to_numpy(np.int64)
    _drop_comments(sheet, roles["id"])
    for name in list(sheet.columns)[1:]:
        # NONMEM's column of marks may have been moved, and is known by holding nothing else.
        if key(name) == "c" and not is_numeric(sheet.columns[name]):
            blank, texts = _blank(sheet, name), distinct(sheet.columns[name])[1]
            if blank.any() and all(is_missing(text) or text in ("C", "c") for text in texts):
                sheet.drop(~blank, "commented out")
    if _blank(sheet, roles["id"]).any():
        sheet.drop(np.all([_blank(sheet, name) for name in sheet.columns], axis=0), "empty")
    if len(sheet.rows) > 1 and _starts_with_units(sheet, roles):
        sheet.drop(np.arange(len(sheet.rows)) == 0, "of units")
    if not len(sheet.rows):
        raise DataError(f"{sheet.source} has no rows of data. It needs one row for each observation.")


def _blank(sheet: Sheet, name: str) -> np.ndarray:
    if is_numeric(cells := sheet.columns[name]):
        return pd.isna(cells)
    codes, texts = distinct(cells)
    return np.array([is_missing(text) for text in texts], dtype=bool)[codes]


def _drop_comments(sheet: Sheet, id_name: str) -> None:
    name, cells = next(iter(sheet.columns.items()))
    if is_numeric(cells):
        return
    codes, texts = distinct(cells)
    marked = np.array([is_comment(text) for text in texts], dtype=bool)
    if key(name) == "c":
        marked |= np.array([text[:1] in ("C", "c") for text in texts], dtype=bool)
    elif marked.all():  # Labels such as #1 and #2.
        return
    else:
        labels = [code for code in np.flatnonzero(marked) if len(texts[code]) > 1 and " " not in texts[code]]
        # NONMEM's C, put before a number. Among other text, or in a word such as Control, it is only a letter.
        lettered = [text[:1] == "C" and (text[1:2] in ("", " ") or is_number(text[1:])) for text in texts]
        rest = [text for text, *marks in zip(texts, marked, lettered) if not any(marks)]
        numbers = [text for text in rest if is_number(text)]
        # Before a number or an identifier, # can only be a comment. Elsewhere it may start a label.
        doubtful = [] if name == id_name or numbers else labels
        if rest and len(numbers) == sum(not is_missing(text) for text in rest):
            marked |= lettered
            # Among numbers, C1 may be a subject and C a treatment.
            values = [code for code in np.flatnonzero(lettered) if numbers and " " not in texts[code]]
            doubtful += [code for code in values if name != id_name or texts[code] != "C"]
        if doubtful:
            sheet.doubt(
                first_with(codes, int(doubtful[0])),
                f"rows with {listed(texts[code] for code in doubtful)} in column {name} were dropped as commented "
                "out. If they are data, rename them; if not, start each with # and a space.",
            )
    sheet.drop(marked[codes], "commented out")


def _has_digit(text: str) -> bool:
    return any(map(str.isdigit, text))


def _starts_with_units(sheet: Sheet, roles: dict[str, str]) -> bool:
    """Whether the first row holds no number, and is no subject's, while the second is like data."""
    measure, ids = sheet.columns[roles.get("time") or roles.get("y") or roles["id"]], sheet.columns[roles["id"]]
    unit, value, label = as_text(measure[0]), as_text(measure[1]), as_text(ids[0])
    if _has_digit(unit) or not _has_digit(value):
        return False
    if any(map(str.isalnum, label)) and (is_missing(unit) or _has_digit(label) or not _has_digit(as_text(ids[1]))):
        return False
    return not any(is_number(as_text(cells[0])) for cells in sheet.columns.values())


def doubt_lookalikes(sheet: Sheet, name: str, found: Texts) -> None:
    """Warns of values such as Male and male, or 01 and 1, which are kept apart."""
    codes, texts = found
    seen: dict[str, str] = {}
    for code, text in enumerate(texts):
        folded = text.lstrip("0") if text.isdecimal() else " ".join(text.casefold().rstrip(".").split())
        if not is_missing(text) and (other := seen.setdefault(folded, text)) != text:
            message = f"{other!r} and {text!r} in column {name} were read as different values."
            sheet.doubt(first_with(codes, code), message + " If they are the same, spell them alike.")
            return


def _identifiers(sheet: Sheet, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Each row's position, or -1, in the identifiers. These are whole numbers where that loses nothing."""
    if is_numeric(cells := sheet.columns[name]):
        subject, ids = pd.factorize(cells.astype(float, copy=False) if cells.dtype.kind == "f" else cells)
        whole = ids.dtype.kind == "f" and (np.abs(ids) < 2**53).all() and (ids % 1 == 0).all()
        return subject, ids.astype(np.int64) if whole else ids
    codes, texts = distinct(cells)
    labels = np.array([None if is_missing(text) else str(text) for text in texts], dtype=object)
    if all(_WHOLE.fullmatch(text) for text in texts):
        numbers = np.array([parse_number(text.replace(",", ".")) for text in texts])
        grouped = any(text.endswith((".000", ",000")) for text in texts) and len(set(numbers)) < len(numbers)
        if (numbers % 1 == 0).all() and not grouped:
            labels = numbers.astype(np.int64)
    if labels.dtype == object:
        _refuse_summary(sheet, name, (codes, texts))
        doubt_lookalikes(sheet, name, (codes, texts))
    merged, ids = pd.factorize(labels)
    return merged[codes], ids


def _refuse_summary(sheet: Sheet, name: str, found: Texts) -> None:
    """A word on one row, among identifiers that all have digits, is a total, a footnote or a spreadsheet's error."""
    codes, texts = found
    words = [code for code, text in enumerate(texts) if not (is_missing(text) or _has_digit(text))]
    if 0 < 2 * len(words) <= sum(not is_missing(text) for text in texts) and (np.bincount(codes)[words] == 1).all():
        raise DataError(
            f"{sheet.where(first_with(codes, words[0]))}: {texts[words[0]]!r} in column {name} is unlike the other "
            "identifiers. Remove the row if it is a total or a note, or else give the subject a number."
        )


def find_subjects(sheet: Sheet, name: str, repeated: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Each row's position in the identifiers, and those in order of appearance."""
    subject, ids = _identifiers(sheet, name)
    if subject.min() < 0:
        raise DataError(
            f"{sheet.where(int(subject.argmin()))}: column {name} is empty. Give the row its subject, or remove it."
        )
    returns = subject[1:] < subject[:-1]
    if not returns.any():
        return subject, ids
    if repeated == "split":
        begins = np.concatenate([[True], subject[1:] != subject[:-1]])
        runs = pd.Series(subject[begins])
        turns = runs.groupby(runs).cumcount() + 1
        labels = [str(ids[run]) + f" ({turn})" * (turn > 1) for run, turn in zip(runs, turns)]
        sheet.notes.append("An identifier that comes back starts a new subject.")
        return begins.cumsum() - 1, np.array(labels, dtype=object)
    if repeated == "join":
        sheet.notes.append("All rows with one identifier were joined.")
    else:
        row = int(returns.argmax()) + 1
        sheet.doubt(
            row,
            f"subject {ids[subject[row]]} comes back in column {name}; all rows with one identifier were joined. "
            "NONMEM would start a new subject: pass repeated_ids='split' for that, or 'join' to confirm this.",
        )
    return subject, ids
