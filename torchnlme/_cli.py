"""The command line."""

import argparse
import runpy
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from . import datasets
from ._data import Data, read_data
from ._errors import DataError, ModelError, listed
from ._fitting import fit
from ._model.model import Model
from ._results.display import METHODS
from ._version import __version__

NOT_CONVERGED = 3


def _load_model(path: Path) -> Model:
    if not path.is_file():
        raise FileNotFoundError(f"There is no model file at {path.resolve()}.")
    sys.path.insert(0, str(path.resolve().parent))
    names = runpy.run_path(str(path), run_name="torchnlme_model")
    if isinstance(names.get("model"), Model):
        return names["model"]
    kinds = {
        v for v in names.values() if isinstance(v, type) and issubclass(v, Model) and v.__module__ == "torchnlme_model"
    }
    if len(kinds) != 1:
        found = f"several models ({listed(sorted(kind.__name__ for kind in kinds))})" if kinds else "no model"
        raise ModelError(f"{path} holds {found}. Define one subclass of nlme.Model, or an instance called `model`.")
    return kinds.pop()()


def _load_data(name: str, options: list[str]) -> Data:
    settings: dict = {}
    for option in options:
        keyword, _, value = option.partition("=")
        if keyword not in (read_data.__kwdefaults__ or {}) or not value:
            raise DataError(
                f"--read takes NAME=VALUE, with one of {listed(read_data.__kwdefaults__ or {}, 40)}; it got {option!r}."
            )
        settings[keyword] = value.split(",") if keyword == "names" else False if value.lower() == "false" else value
    bundled = name in datasets.__all__ and not Path(name).exists()
    data = read_data(getattr(datasets, name)() if bundled else name, **settings)
    data._records.source = name
    return data


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="torchnlme", description="Nonlinear mixed-effects models.")
    parser.add_argument("--version", action="version", version=__version__)
    command = parser.add_subparsers(dest="command", required=True).add_parser(
        "fit",
        help="fit a model to data",
        epilog=f"The exit status is {NOT_CONVERGED} if the fit has not converged, and 1 after an error.",
    )
    command.add_argument(
        "model", type=Path, help="a Python file with one nlme.Model subclass, or an instance called `model`"
    )
    command.add_argument("data", help=f"a data file, or one of the data sets {listed(datasets.__all__)}")
    command.add_argument("--method", default="saem", type=str.lower, choices=list(METHODS))
    command.add_argument("--seed", type=int, default=0)
    command.add_argument("--out", type=Path, metavar="DIR", help="write the results here")
    command.add_argument("--overwrite", action="store_true", help="replace results that are already in DIR")
    command.add_argument(
        "--read", action="append", default=[], metavar="NAME=VALUE", help="an option of read_data, such as y=conc"
    )
    return parser


def _fit(arguments: argparse.Namespace) -> int:
    out = arguments.out
    if out and (out / "estimates.csv").exists() and not arguments.overwrite:
        raise FileExistsError(f"{out} already holds results. Choose another folder, or pass --overwrite.")
    model, data = _load_model(arguments.model), _load_data(arguments.data, arguments.read)
    if out:
        out.mkdir(parents=True, exist_ok=True)
    result = fit(model, data, arguments.method, seed=arguments.seed)
    print(result)
    if out:
        result.estimates.to_csv(out / "estimates.csv")
    return 0 if result.converged else NOT_CONVERGED


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
        try:
            return _fit(arguments)
        except (DataError, ModelError, OSError) as error:
            print(f"error: {error}", file=sys.stderr)
            return 1
