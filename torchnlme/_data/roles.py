"""Which column plays which part, by NONMEM's and Monolix's usual names."""

import re

from .._errors import DataError, listed
from .sheet import Sheet, key

# Earlier names win.
USUAL_NAMES = {
    "id": ("id", "subject", "subjid", "usubjid", "subj", "subject_id", "patient", "individual"),
    "time": ("time",),
    "y": ("dv", "y", "obs", "observation", "conc", "concentration"),
    "endpoint": ("dvid", "ytype", "obsid"),
    "occasion": ("occ", "occasion"),
    "cens": ("cens", "censoring"),
    "limit": ("limit",),
    "evid": ("evid",),
    "mdv": ("mdv",),
    "amt": ("amt", "amount", "dose"),
    "cmt": ("cmt", "adm"),
    "rate": ("rate",),
    "duration": ("tinf", "dur"),
    "ii": ("ii",),
    "addl": ("addl",),
    "ss": ("ss",),
    "date": ("date", "dat1", "dat2", "dat3"),
}
DOSE_DETAILS = ("cmt", "rate", "duration", "ii", "addl", "ss")

Choices = dict[str, str | bool | None]


def known_names(choices: Choices) -> set[str]:
    chosen = {key(name) for name in choices.values() if isinstance(name, str)}
    return chosen.union(*USUAL_NAMES.values())


def _synonyms(name: str) -> list[str]:
    """NONMEM writes a synonym as CONC=DV and drops a column with =DROP, except a date, which it still reads."""
    if date := re.fullmatch(r"(dat[e123])[=_]?(drop|skip)", name):
        return [date[1]]
    parts = re.sub(r"\s*[(\[].*[)\]]$", "", name).split("=")
    return [] if {"drop", "skip"}.intersection(parts) else parts


def find_roles(sheet: Sheet, choices: Choices) -> dict[str, str]:
    """From each role to its column's name in the sheet."""
    names = {synonym: name for name in sheet.columns for synonym in _synonyms(key(name))}
    names |= {key(name): name for name in sheet.columns}
    roles = {}
    for role, choice in choices.items():
        if isinstance(choice, str):
            if key(choice) not in names:
                raise DataError(
                    f"{sheet.source} has no column {choice!r} for {role}=. It has {listed(sheet.columns, 40)}."
                )
            roles[role] = names[key(choice)]
        elif choice is not None and choice is not False:
            raise TypeError(f"{role}= takes a column's name, or False to turn the role off; it got {choice!r}.")
    for role, usual in USUAL_NAMES.items():
        found = [names[name] for name in usual if name in names and names[name] not in roles.values()]
        if found and choices.get(role) is None:
            roles[role] = found[0]
    if "id" not in roles:
        raise DataError(
            f"{sheet.source} has no column that identifies the subjects. Name one with read_data(..., id=); "
            f"it has {listed(sheet.columns, 40)}."
        )
    return roles
