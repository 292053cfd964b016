"""The commands and their options."""

import argparse
from pathlib import Path

import torch

from .. import datasets
from .._density.session import resolve_device
from .._errors import listed
from .._results.display import METHODS
from .._version import __version__

NOT_CONVERGED = 3


def _device(name: str) -> torch.device:
    try:
        return resolve_device(name)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _add_fitting(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    command.epilog = f"The exit status is {NOT_CONVERGED} if the fit has not converged, and 1 after an error."
    add("model", type=Path, help="a control stream, or a Python file with one nlme.Model subclass or a `model`")
    add("data", nargs="?", help=f"a data file, a stream whose data is meant, or one of {listed(datasets.__all__)}")
    add("--method", type=str.lower, choices=list(METHODS), help="by default the stream's, or else saem")
    add("--priors", action="store_true", help="use the mapping called `priors` in the model's file")
    add("--seed", type=int, default=0)
    add("--out", type=Path, metavar="DIR", help="write the results here")
    add("--overwrite", action="store_true", help="replace results that are already in DIR")
    add("--read", action="append", default=[], metavar="NAME=VALUE", help="an option of read_data, such as y=conc")
    add("--device", type=_device, help="such as cuda; the CPU by default")
    add("--dtype", default="float64", choices=["float64", "float32"])
    add("--checkpoint", type=Path, metavar="FILE", help="keep the state here, and resume from it")
    add = command.add_argument_group("after the fit").add_argument
    add("--covariate", action="append", metavar="PARAMETERS=TERM", help="a candidate, such as CL,V=log(wt/70)")
    add("--forward", type=float, default=0.05, metavar="P", help="the p-value at which a candidate is added")
    add("--backward", type=float, default=0.01, metavar="P", help="and that at which it is taken out")
    add("--criterion", choices=["lrt", "bicc"], default="lrt", help="by which candidates are judged")
    add("--profile", nargs="*", metavar="NAME", help="profile these parameters, or all")
    add("--bootstrap", type=int, metavar="REPLICATES")
    add("--by", action="append", metavar="COLUMN", help="stratify the bootstrap")
    add("--resample", type=int, metavar="DRAWS", help="sampling importance resampling")


def parser() -> argparse.ArgumentParser:
    whole = argparse.ArgumentParser(prog="torchnlme", description="Nonlinear mixed-effects models.")
    whole.add_argument("--version", action="version", version=__version__)
    commands = whole.add_subparsers(dest="command", required=True)
    _add_fitting(commands.add_parser("fit", help="fit a model to data, or run a NONMEM control stream"))
    translate = commands.add_parser("translate", help="print a NONMEM control stream as a model in Python")
    translate.add_argument("stream", type=Path)
    translate.add_argument("data", nargs="?", help="in place of the file that $DATA names")
    return whole
