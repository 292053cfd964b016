"""The command line."""

import gc
import io
import sys
import warnings
from collections.abc import Sequence

import torch

from .._density import ranks
from .._errors import DataError, ModelError
from .arguments import parser
from .fitting import fit_command
from .inputs import read_stream


def _prepare_output(command: str) -> None:
    """Redirected on Windows, it has a code page that may lack a label's letters. Python's source must be UTF-8."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8" if command == "translate" else None, errors="backslashreplace")


def main(argv: Sequence[str] | None = None) -> int:
    if argv is None:  # The process is the command's own, so what it has imported need never be collected.
        gc.freeze()
    arguments = parser().parse_args(argv)
    _prepare_output(arguments.command)
    shown: set[str] = set()

    def show_once(message: object, *_: object, **__: object) -> None:
        if ranks.is_first() and str(message) not in shown:
            shown.add(str(message))
            print(f"warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show_once
        try:
            if arguments.command == "translate":
                print(read_stream(arguments.stream, arguments.data).source, end="")
                return 0
            return fit_command(arguments)
        except (DataError, ModelError, OSError, ranks.OtherRankFailed) as error:
            print(f"error: {error}", file=sys.stderr)
            return 1
        finally:
            if torch.distributed.is_available() and torch.distributed.is_initialized():
                torch.distributed.destroy_process_group()
