"""Which rows are doses and which observations, and the checks and limits on them."""

import re

import numpy as np

from .._errors import listed
from .cells import Column, parse_number
from .records import Records
from .roles import DOSE_DETAILS, Choices, synonyms
from .sheet import FAILED_FORMULA, Sheet

MAX_ROWS_A_SUBJECT = 1_000_000
MAX_DOSES_A_SUBJECT = 100_000
MAX_DOSES = 50_000_000


def ignore_unscored_text(records: Records, decimal: str) -> None:
    """An outcome such as BLQ is missing where MDV or EVID says that the row is not scored."""
    column = records.columns.get(records.roles.get("y", ""))
    if column is None or column.levels is None:
        return
    numbers = [*(parse_number(level, decimal) for level in column.levels), np.nan]
    codes = np.nan_to_num(column.values, nan=-1).astype(int)
    is_text = np.array([number is None for number in numbers])[codes]
    if (needed := is_text & (records.role("mdv") == 0) & (records.role("evid") == 0)).any():
        column.stray = int(needed.argmax())
    else:
        records.columns[records.roles["y"]] = Column(column.name, np.array(numbers, dtype=float)[codes])


def _name(records: Records, role: str) -> str:
    return records.columns[records.roles[role]].name


def _dose_is_a_covariate(records: Records, sheet: Sheet, observed: np.ndarray) -> bool:
    dose = records.columns[records.roles["amt"]]
    if dose.levels is not None:
        # Amounts that stand only on rows with no observation are doses, written wrongly. That is refused later.
        amounts = [code for code, level in enumerate(dose.levels) if re.search("[1-9]", level)]
        given = np.isin(dose.values, amounts)
        return bool(given.all() or not given.any() or (given & observed).any())
    given = np.abs(dose.values) > 0
    if not observed.any() and "evid" not in records.roles:
        return bool(given.all())
    if not (both := given & observed).any():
        return False
    if not (records.role("y")[both].any() or (both == observed).all()):
        sheet.doubt(
            int(both.argmax()),
            f"column {dose.name} was read as a covariate, since this row has an outcome of 0. If such rows are doses, "
            f"pass amt={dose.name!r}; if not, amt=False.",
        )
    return True


def classify_rows(records: Records, sheet: Sheet, choices: Choices) -> None:
    roles = records.roles
    observed = ~np.isnan(records.role("y", np.nan)) & (records.role("mdv") == 0) & (records.role("evid") == 0)
    guessed = "amt" in roles and choices["amt"] is None and synonyms(roles["amt"]) == ("dose",)
    if guessed and _dose_is_a_covariate(records, sheet, observed):
        del roles["amt"]
    if "amt" not in roles:
        for role in DOSE_DETAILS:
            roles.pop(role, None)
    has_amount = records.role("amt") > 0
    gives = has_amount | ((records.role("ss") > 0) & (records.role("rate") != 0))
    evid = records.role("evid", np.nan)
    records.evid = np.where(np.isnan(evid), gives, evid)
    records.scored = observed & (records.evid == 0)
    if (lost := observed & ~records.scored).any() and (lost := lost & (records.role("y") != 0)).any():
        sheet.doubt(
            int(lost.argmax()),
            f"a row with both {_name(records, 'amt' if 'amt' in roles else 'evid')} and {_name(records, 'y')} was read "
            f"as a dose only ({lost.sum()} in all). Give each observation its own row, or pass amt=False if these are "
            "not doses.",
        )
    if (unused := has_amount & np.isin(records.evid, (0, 2, 3))).any():
        sheet.doubt(
            int(unused.argmax()),
            f"the amount in column {_name(records, 'amt')} is not given, since {_name(records, 'evid')} is neither 1 "
            f"nor 4 ({unused.sum()} in all). Correct that if it is a dose, or else remove the amount.",
        )
    if "cmt" in roles:
        _doubt_compartments(records, sheet, choices)


def _doubt_compartments(records: Records, sheet: Sheet, choices: Choices) -> None:
    name, cmt = _name(records, "cmt"), records.role("cmt")
    if choices["cmt"] is None and "cmt" not in synonyms(records.roles["cmt"]):
        if (other := records.is_dose & (cmt > 1)).any():
            message = f"column {name} was read as the dose's compartment. Pass cmt={name!r} to confirm that."
            sheet.doubt(int(other.argmax()), message)
    elif "endpoint" not in records.roles and choices["endpoint"] is None:
        placed = records.scored & (cmt != 0)
        if (other := placed & (cmt != cmt[placed.argmax()])).any():
            sheet.doubt(
                int(other.argmax()),
                f"observations with different values in column {name} were read as one endpoint. Pass "
                f"endpoint={name!r} to tell them apart, or endpoint=False to confirm this.",
            )


def fill_covariates(records: Records) -> None:
    """A value that stands on a subject's first row, and never changes, holds for its other rows."""
    filled = []
    for name, column in records.columns.items():
        if name not in records.roles.values() and (missing := np.isnan(column.values)).any():
            first = column.values[records.first_rows][records.subject]
            if ((column.values == first) | missing).all() and (missing & ~np.isnan(first)).any():
                column.values = first
                filled.append(column.name)
    if filled:
        records.notes.append(f"Filled in from each subject's first row: {listed(filled)}.")


def check(records: Records) -> None:
    def refuse(role: str, wrong: np.ndarray, problem: str) -> None:
        records.refuse(wrong, f"{_name(records, role)} {problem}")

    values = {
        role: records.numbers(records.columns[name])
        for role, name in records.roles.items()
        if role not in ("id", "endpoint", "occasion", "date", "limit")
    }
    for role, name in records.roles.items():
        column = records.columns[name]
        levels = column.levels if role in ("endpoint", "occasion") else None
        for code, level in enumerate(levels or ()):
            if FAILED_FORMULA.fullmatch(level):
                refuse(role, column.values == code, f"is {level}, a failed formula. Correct it.")
    for role in values:
        refuse(role, np.isinf(values[role]), "is infinite. Correct it.")
    if "time" in values:
        refuse("time", np.isnan(values["time"]), "is missing. Give the time, or remove the row.")
    if "evid" in values:
        refuse("evid", ~np.isin(records.evid, range(5)), "must be 0, 1, 2, 3 or 4. Correct it, or pass evid=False.")
    if "amt" in values:
        refuse("amt", values["amt"] < 0, "is negative. Correct it, or pass amt=False.")
        absent = records.is_dose & np.isnan(values["amt"]) & (records.role("ss") == 0)
        refuse("amt", absent, "is missing on a dose row. Give the amount, or 0 for a placebo.")
    if "addl" in values:
        more = np.where(records.is_dose, records.role("addl"), 0.0)
        refuse("addl", (more < 0) | (more % 1 != 0), "must be a whole number, 0 or more. Correct it.")
        _limit_doses(records, more)
    if len(records) > MAX_ROWS_A_SUBJECT and (long := np.bincount(records.subject) > MAX_ROWS_A_SUBJECT).any():
        problem = f"gives the subject more than {MAX_ROWS_A_SUBJECT:,} rows. Check that id= names the right column."
        refuse("id", long[records.subject], problem)
    records.endpoints  # noqa: B018 (computing it checks it)


def _limit_doses(records: Records, more: np.ndarray) -> None:
    """Counts the doses that ADDL stands for, without making them."""
    doses = np.bincount(records.subject, records.is_dose + np.minimum(more, MAX_DOSES))
    expanded = (doses > MAX_DOSES_A_SUBJECT)[records.subject] & (more > 0)
    if expanded.any():
        problem = f"gives the subject more than {MAX_DOSES_A_SUBJECT:,} doses"
    elif doses.sum() > MAX_DOSES:
        expanded, problem = more > 0, f"gives the subjects more than {MAX_DOSES:,} doses in all"
    else:
        return
    largest = expanded & (more == more[expanded].max(initial=0))
    records.refuse(largest, f"{_name(records, 'addl')} {problem}. Correct it, or use SS for a steady state.")
