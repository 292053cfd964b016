"""The command line."""

import argparse
import runpy
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from . import datasets
from ._data import Data, read_data
from ._density import ranks
from ._density.prior_terms import Priors
from ._density.session import resolve_device
from ._errors import DataError, ModelError, listed, warn
from ._fitting import fit
from ._model.model import Model
from ._results.display import METHODS
from ._version import __version__

NOT_CONVERGED = 3
_RESULTS = (
    "model.fit",
    "report.html",
    *(f"{name}.csv" for name in ("estimates", "individual", "history", "covariance", "residuals")),
)


def _run_file(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise FileNotFoundError(f"There is no model file at {path.resolve()}.")
    sys.path.insert(0, str(path.resolve().parent))
    return runpy.run_path(str(path), run_name="torchnlme_model")


def _priors_in(names: dict[str, Any], path: Path, wanted: bool) -> Priors | None:
    if wanted and "priors" not in names:
        raise ModelError(f"{path} defines no `priors`. Add that mapping, or leave out --priors.")
    if "priors" in names and not wanted:
        warn(f"{path} defines `priors`, which are not used. Pass --priors to use them.", UserWarning)
    return names["priors"] if wanted else None


def _load_model(path: Path, names: dict[str, Any] | None = None) -> Model:
    """`names` are those that the file defines, if it has been run."""
    names = _run_file(path) if names is None else names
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


def _device(name: str) -> torch.device:
    try:
        return resolve_device(name)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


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
    command.add_argument("--priors", action="store_true", help="use the mapping called `priors` in the model's file")
    command.add_argument("--seed", type=int, default=0)
    command.add_argument("--out", type=Path, metavar="DIR", help="write the results here")
    command.add_argument("--overwrite", action="store_true", help="replace results that are already in DIR")
    command.add_argument(
        "--read", action="append", default=[], metavar="NAME=VALUE", help="an option of read_data, such as y=conc"
    )
    command.add_argument("--device", type=_device, help="such as cuda; the CPU by default")
    command.add_argument("--dtype", default="float64", choices=["float64", "float32"])
    command.add_argument(
        "--checkpoint", type=Path, metavar="FILE", help="keep the fit's state here, and resume from it"
    )
    return parser


def _fit(arguments: argparse.Namespace) -> int:
    out, writes = arguments.out, ranks.is_first()
    if out and writes:
        if not arguments.overwrite and any((out / name).exists() for name in _RESULTS):
            raise FileExistsError(f"{out} already holds results. Choose another folder, or pass --overwrite.")
        out.mkdir(parents=True, exist_ok=True)
    names = _run_file(arguments.model)
    model, priors = _load_model(arguments.model, names), _priors_in(names, arguments.model, arguments.priors)
    data = _load_data(arguments.data, arguments.read)
    options = {name: getattr(arguments, name) for name in ("seed", "device", "checkpoint")}
    result = fit(model, data, arguments.method, priors=priors, dtype=getattr(torch, arguments.dtype), **options)
    if writes:
        print(result, flush=True)
        if out:
            from ._report import write_report

            result.save(out / "model.fit")
            write_report(result, out)
    return 0 if result.converged else NOT_CONVERGED


def _show_warning(message: object, *_: object, **__: object) -> None:
    if ranks.is_first():
        print(f"warning: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            return _fit(arguments)
        except (DataError, ModelError, OSError, ranks.OtherRankFailed) as error:
            print(f"error: {error}", file=sys.stderr)
            return 1
        finally:
            if torch.distributed.is_available() and torch.distributed.is_initialized():
                torch.distributed.destroy_process_group()
