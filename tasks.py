"""python tasks.py demo | test | bench. Each first makes `.venv`, and installs there what it needs."""

import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
HOME = ROOT / ".venv"
PYTHON = HOME / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
# The extras that each needs, and its commands.
TASKS = {
    "demo": ("", ["-m torchnlme fit models/theophylline.py theophylline"]),
    "test": ("[dev]", ["-m ruff check .", "-m ruff format --check .", "-m mypy", "-m pytest -q -n 2"]),
    "bench": ("[bench]", ["benchmarks/speed.py"]),
}


def run(arguments: str) -> None:
    if status := subprocess.run(
        [PYTHON, *arguments.split()], cwd=ROOT, env=os.environ | {"PYTHONUTF8": "1"}
    ).returncode:
        sys.exit(status)


def install(extras: str) -> None:
    stamp = HOME / f"installed{extras}"
    wanted = b"".join((ROOT / name).read_bytes() for name in ("setup.cfg", "constraints.txt"))
    if not PYTHON.exists():
        venv.create(HOME, with_pip=True, symlinks=os.name != "nt")
    if not stamp.exists() or stamp.read_bytes() != wanted:
        run(f"-m pip install -q -c constraints.txt -e .{extras}")
        stamp.write_bytes(wanted)


if __name__ == "__main__":
    if len(sys.argv) != 2 or sys.argv[1] not in TASKS:
        sys.exit(__doc__)
    extras, commands = TASKS[sys.argv[1]]
    install(extras)
    for command in commands:
        run(command)
