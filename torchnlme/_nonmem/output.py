"""The files that NONMEM would write, in a folder where none of NONMEM's own may be replaced."""

import hashlib
import os
from collections.abc import Iterable
from pathlib import Path

from .._atomic import check_replaceable, replacing
from .results import cov_text, ext_text, phi_text
from .study import Run, Study
from .table_records import file_name, read_tables
from .tables import after_a_fit, after_a_simulation, table_text

_LEDGER = ".torchnlme"  # The digests of the files that were written here, by which they are told from NONMEM's.


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class Output:
    """Checks the folder at once, so that no fit is run in vain. `others` are the files that the caller will write."""

    def __init__(self, study: Study, folder: Path, others: Iterable[str], overwrite: bool) -> None:
        self._folder, self._tables, self._texts = folder, read_tables(study._problem), dict[str, list[str]]()
        self._stem, self._subproblems = file_name(study._problem.stream.path.stem), 0
        results = [f"{self._stem}.{ending}" for ending in ("ext", "phi", "cov")]
        for table in self._tables:
            if table.file.lower() in map(str.lower, [*others, *results]):
                raise table.record.error(f"{table.file} is the name of another result. Give the table its own.")
        ledger = folder / _LEDGER
        self._ours = ledger.read_text(encoding="ascii", errors="replace").split() if ledger.is_file() else []
        paths = [folder / name for name in (*results, *(table.file for table in self._tables))]
        self._old = [path for path in paths if os.path.lexists(path)]
        for path in self._old:
            if not path.is_file() or _digest(path) not in self._ours:
                raise FileExistsError(f"{path} is not torchnlme's, and will not be replaced. Choose another folder.")
            if not overwrite:
                raise FileExistsError(f"{folder} already holds results. Choose another folder, or pass --overwrite.")
            check_replaceable(path)

    def _add(self, name: str, text: str) -> None:
        self._texts.setdefault(name, []).append(text)

    def add(self, run: Run) -> None:
        """One subproblem's results."""
        study, simulated, fits = run
        problem = study._problem
        self._subproblems += 1
        subproblem = self._subproblems * (simulated is not None)
        for number, (_, fit) in enumerate(fits, 1):
            layout = study._translation.layout
            self._add(f"{self._stem}.ext", ext_text(layout, fit, number, subproblem, problem.covariance is not None))
            self._add(f"{self._stem}.phi", phi_text(layout, fit, number, subproblem))
            if problem.covariance:
                self._add(f"{self._stem}.cov", cov_text(layout, fit, number, subproblem))
        if not self._tables:
            return
        if fits:
            step, fit = fits[-1]
            columns = after_a_fit(problem, layout, fit, self._tables, step.posthoc or step.method != "fo")
        else:
            assert simulated
            columns = after_a_simulation(problem, simulated)
        for table in self._tables:
            self._add(table.file, table_text(table, columns, problem.records, self._subproblems > 1))

    def write(self) -> None:
        if not self._subproblems:
            return
        for path in self._old:  # Nothing of an earlier run may stay beside these results.
            path.unlink(missing_ok=True)
        contents = {name: "".join(texts).encode() for name, texts in self._texts.items()}
        digests = dict.fromkeys([*self._ours, *(hashlib.sha256(content).hexdigest() for content in contents.values())])
        for name, content in {_LEDGER: "\n".join(digests).encode("ascii", "replace"), **contents}.items():
            with replacing(self._folder / name) as file:
                file.write(content)
