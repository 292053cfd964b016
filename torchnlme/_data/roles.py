"""Which column plays which part, by NONMEM's and Monolix's usual names."""

import re
from collections.abc import Sequence
from functools import lru_cache

from .._errors import DataError, listed
from .clock import has_clock_times
from .layout import Likeness
from .sheet import Sheet, key, sharing

# Earlier names win. Spaces, dots, hyphens and underscores in a column's name are ignored.
USUAL_NAMES = {
    "id": ("id", "usubjid", "subject", "subjid", "subj", "subjectid", "patient", "patientid", "individual"),
    "time": ("time",),
    "y": ("dv", "y", "conc", "concentration", "observation", "obs"),
    "endpoint": ("dvid", "ytype", "obsid", "observationid"),
    "occasion": ("occ", "occasion"),
    "cens": ("cens", "censoring"),
    "limit": ("limit",),
    "evid": ("evid", "eventid"),
    "mdv": ("mdv", "ignoredobservation"),
    "amt": ("amt", "amount", "dose"),
    "cmt": ("cmt", "adm", "admid", "administrationid"),
    "rate": ("rate", "infusionrate"),
    "duration": ("tinf", "infusionduration", "dur"),
    "ii": ("ii", "interdoseinterval"),
    "addl": ("addl", "additionaldoses"),
    "ss": ("ss", "steadystate"),
    "date": ("date", "dat1", "dat2", "dat3"),
}
DOSE_DETAILS = ("cmt", "rate", "duration", "ii", "addl", "ss")
_ROLE_OF = {name: role for role, names in USUAL_NAMES.items() for name in names}

Choices = dict[str, str | bool | None]


@lru_cache(maxsize=1024)
def synonyms(name: str) -> tuple[str, ...]:
    """NONMEM writes a synonym as CONC=DV and drops a column with =DROP, except a date, which it still reads."""
    bare = re.split(r"[(\[]", name)[0] if name.endswith((")", "]")) else name  # Without its unit.
    bare = re.sub(r"[\s._-]", "", bare)
    if date := re.fullmatch(r"(dat[e123])=?(drop|skip)", bare):
        return (date[1],)
    parts = tuple(bare.split("="))
    return () if {"drop", "skip"}.intersection(parts) else parts


def header_likeness(choices: Choices) -> Likeness:
    """Counts the roles that a row names. The identifier, which every header has, counts twice."""
    chosen = {key(name): role for role, name in choices.items() if isinstance(name, str)}

    def likeness(cells: Sequence[object]) -> int:
        names = [key(cell) for cell in cells if isinstance(cell, str) and not cell[:1].isdigit()]
        roles = {chosen[name] for name in names if name in chosen}
        roles |= {_ROLE_OF[each] for name in names for each in synonyms(name) if each in _ROLE_OF}
        return len(roles) + ("id" in roles)

    return likeness


def _needed(sheet: Sheet, roles: dict[str, str], role: str, found: list[str]) -> list[str]:
    """Several columns for a role that nothing uses need no choice. A model that has occasions will ask for one."""
    if len(found) > 1 and (role == "occasion" or (role in DOSE_DETAILS and "amt" not in roles)):
        return []
    if len(found) > 1 and role == "date":
        time = sheet.columns.get(roles.get("time", ""))
        if time is None or not (time.dtype.kind == "m" or has_clock_times(time)):
            return found[:1]  # It only shows whether the times may be hours of the day.
    return found


def find_roles(sheet: Sheet, choices: Choices) -> dict[str, str]:
    """From each role to its column's name in the sheet."""
    columns: dict[str, list[str]] = {}
    for name in sheet.columns:
        for synonym in dict.fromkeys(synonyms(key(name))):
            columns.setdefault(synonym, []).append(name)
    columns |= {key(name): [name] for name in sheet.columns}
    roles: dict[str, str] = {}

    def assign(role: str, found: list[str]) -> None:
        if len(found) > 1:
            raise DataError(
                f"{sheet.source}: any of the columns {listed(map(repr, found))} may be the {role}. "
                f"Choose one with read_data(..., {role}=)."
            )
        if found:
            roles[role] = found[0]

    for role, choice in choices.items():
        if isinstance(choice, str):
            if not (found := columns.get(key(choice)) or sharing(choice, sheet.columns)):
                raise DataError(
                    f"{sheet.source} has no column {choice!r} for {role}=. Use one of {listed(sheet.columns, 40)}."
                )
            assign(role, found)
        elif choice is not None and choice is not False:
            raise TypeError(f"{role}= takes a column's name, or False to turn the role off; it got {choice!r}.")
    for role, usual in USUAL_NAMES.items():
        if choices.get(role) is None:
            # With endpoint="CMT", doses still go where that column says.
            shared = ("endpoint", "occasion") if role in ("cmt", "amt", "time") else ()
            taken = {name for other, name in roles.items() if other not in shared}
            for synonym in usual:
                if found := [name for name in columns.get(synonym, ()) if name not in taken]:
                    assign(role, _needed(sheet, roles, role, found))
                    break
    if "id" not in roles:
        raise DataError(
            f"{sheet.source} has no column that identifies the subjects. Name one with read_data(..., id=); "
            f"it has {listed(sheet.columns, 40) or 'no columns'}."
        )
    return roles
