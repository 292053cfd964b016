"""The models, streams and data that a command names."""

import re
import runpy
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .. import datasets
from .._data import Data, read_data
from .._density.prior_terms import Priors
from .._errors import DataError, ModelError, listed, warn
from .._model.model import Model

if TYPE_CHECKING:
    from .._nonmem.study import Study

_OF_STREAMS = (".ctl", ".mod", ".nmctl", ".ctrl", ".con")
_RECORD = re.compile(rb"(?:^|\r|\xef\xbb\xbf)\s*\$(PRO|INP|DAT)", re.IGNORECASE | re.MULTILINE)
_HEAD = 1_000_000  # bytes


def is_stream(path: Path) -> bool:
    """By its ending, or else by its records. Such a file is never run as Python."""
    if path.suffix.lower() in (".py", *_OF_STREAMS) or not path.is_file():
        return path.suffix.lower() in _OF_STREAMS
    with path.open("rb") as file:
        return bool(_RECORD.search(file.read(_HEAD).replace(b"\0", b"")))


def read_stream(path: Path, data: str | None) -> "Study":
    from .._nonmem.study import read_nonmem

    return read_nonmem(path, data=data)


def run_file(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise FileNotFoundError(f"There is no model file at {path.resolve()}.")
    sys.path.insert(0, str(path.resolve().parent))
    return runpy.run_path(str(path), run_name="torchnlme_model")


def priors_in(names: dict[str, Any], path: Path, wanted: bool) -> Priors | None:
    if wanted and "priors" not in names:
        raise ModelError(f"{path} defines no `priors`. Add that mapping, or leave out --priors.")
    if "priors" in names and not wanted:
        warn(f"{path} defines `priors`, which are not used. Pass --priors to use them.", UserWarning)
    return names["priors"] if wanted else None


def load_model(path: Path, names: dict[str, Any] | None = None) -> Model:
    """`names` are those that the file defines, if it has been run."""
    names = run_file(path) if names is None else names
    if isinstance(names.get("model"), Model):
        return names["model"]
    classes = [each for each in names.values() if isinstance(each, type) and issubclass(each, Model)]
    kinds = {each for each in classes if each.__module__ == "torchnlme_model"}
    if len(kinds) != 1:
        found = f"several models ({listed(sorted(kind.__name__ for kind in kinds))})" if kinds else "no model"
        raise ModelError(f"{path} holds {found}. Define one subclass of nlme.Model, or an instance called `model`.")
    return kinds.pop()()


def refuse_reading_options(options: list[str]) -> None:
    if options:
        raise DataError("A stream's data is read as its $INPUT and $DATA say. Leave out --read.")


def load_data(name: str | None, options: list[str]) -> Data:
    if name is None:
        raise DataError("A model in Python needs data. Name a data file after it.")
    if Path(name).suffix.lower() in _OF_STREAMS:
        refuse_reading_options(options)
        return read_stream(Path(name), None).data
    settings: dict[str, Any] = {}
    known = read_data.__kwdefaults__ or {}
    for option in options:
        keyword, _, value = option.partition("=")
        if keyword not in known or not value:
            raise DataError(f"--read takes NAME=VALUE, with one of {listed(known, 40)}; it got {option!r}.")
        settings[keyword] = value.split(",") if keyword == "names" else False if value.lower() == "false" else value
    bundled = name in datasets.__all__ and not Path(name).exists()
    data = read_data(getattr(datasets, name)() if bundled else name, **settings)
    data._records.source = name
    return data
