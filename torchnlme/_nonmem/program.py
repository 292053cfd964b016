"""A stream's code for one row, in PREDPP's order: $PK, the advance to the row, then $ERROR. Or else $PRED."""

import itertools
from typing import Literal

from .execution import EXIT, Context, Execution, full_name
from .expressions import Graph, Label, Node, reachable
from .facts import Facts
from .parameters import block_of, matrix_of
from .predpp import Predpp
from .problem import Problem
from .stream import Line
from .syntax import Statement, assigned_in, every_statement
from .timing import EVERY_ROW, FIRST_ROW, SOME_ROWS

Purpose = Literal["estimation", "tables", "simulation"]
_MOST_CLASSES = 20
# Setting one of these would change the model in a way that is not supported.
_UNSUPPORTED = ("XSCALE", "TSCALE", "I_SS", "YLO", "YUP", "CTLO", "CTUP", "PRED_IGNORE_DATA", "RPTO", "RPTON", "A_U")


def _says_it_is_kept(statement: Statement) -> bool:
    """X = X"""
    return statement.kind == "assignment" and not statement.terms[0].args and statement.terms[0] == statement.terms[1]


def set_only_when(code: list[Statement], flag: str) -> dict[str, Line]:
    """The variables that are set under IF (flag.EQ.1), and its like: .EQ.0, .LE.1 and .LT.2."""

    def is_such(statement: Statement) -> bool:
        tests = [term for test in statement.terms for term in test.walk() if term.op in ("eq", "le", "lt")]
        tests = [term for term in tests if term.args[0].value == flag and term.args[1].op == "number"]
        return statement.kind == "if" and any(term.args[1].value <= 1 + (term.op == "lt") for term in tests)

    return assigned_in(itertools.chain(*(each.bodies[0] for each in every_statement(code) if is_such(each))))


class Program:
    """`variables` hold each one's value once the row is done, which is also what the next row finds in it.

    With `closed`, a closed form gives the central amount.
    """

    def __init__(self, problem: Problem, facts: Facts, purpose: Purpose, closed: bool = True) -> None:
        self.problem, self.facts, self.purpose, self.g = problem, facts, purpose, Graph(str(problem.stream.path))
        self.block, self.sources = "", list[int]()  # The block that is running; and each CALL RANDOM's source.
        code = [statement for name, own in problem.code.items() if name not in ("MIX", "INFN") for statement in own]
        self.assigned, self.held = assigned_in(code), dict[str, Node]()
        for name in (name for name in _UNSUPPORTED if name in self.assigned):
            raise self.assigned[name].error(f"{name} is not supported. Write the model without it.")
        self._initialised = self._set_beforehand(code)
        self._recursive = {each.terms[0].value for each in every_statement(code) if _says_it_is_kept(each)}
        uniform = problem.simulation.uniform if problem.simulation else frozenset()
        context = Context(self._given, self._unset, self._draw, facts.values, uniform)
        self.execution = Execution(self.g, problem.abbreviations, context)
        self.shares = self._shares()
        if problem.compartments is None:
            self.run("PRED")
        else:
            self._predpp = Predpp(self, problem.compartments, closed)
            self._predpp.advance()
            self._errors()
        self.variables = self.execution.variables | self.held

    def run(self, block: str) -> None:
        self.block = block
        self.execution.run(self.problem.code[block])

    def refused(self, line: Line, problem: str) -> Node:
        return self.g.leaf("refused", (line, problem))

    def column(self, name: str) -> Node:
        g, leaf = self.g, self.g.leaf("column", name)
        leaf = g.let(leaf, Label("DV")) if name == "DV" else leaf
        timing = self.problem.calls["PK"] if self.block == "PK" else None
        if timing == FIRST_ROW and self.facts.changes(self.facts.column(name)):
            return g.let(g.node("head", (leaf,)), Label(name))
        if timing == SOME_ROWS:
            return self._as_of_the_new_time(name, leaf)
        return leaf

    def _as_of_the_new_time(self, name: str, leaf: Node) -> Node:
        g, facts, before = self.g, self.facts, self.problem.records.previous
        tied = facts.column("TIME") == facts.column("TIME")[before]
        if not (tied & (facts.column(name) != facts.column(name)[before])).any():
            return leaf
        time = self.held["last_time"] = g.leaf("column", "TIME")
        new = g("or", g.let(g.first, Label("first")), g("ne", time, g.leaf("carried", "last_time")))
        self.held[f"held_{name}"] = g.let(g("where", new, leaf, g.leaf("carried", f"held_{name}")), Label(name))
        return self.held[f"held_{name}"]

    def _set_beforehand(self, code: list[Statement]) -> dict[str, Line]:
        """The variables that are set before the run begins: in $INFN, or where ICALL is 0 or 1."""
        found = assigned_in(self.problem.code["INFN"]) | set_only_when(code, "ICALL")
        for name in found.keys() & self.problem.items.columns.keys():
            raise found[name].error(f"changing {name} before the run is not supported. Change the data file.")
        return found

    def _parameter(self, name: str, subscripts: tuple[int, ...], line: Line) -> Node:
        g, parameters = self.g, self.problem.parameters
        kind = {"ERR": "EPS", "OMEGA": "ETA", "SIGMA": "EPS"}.get(name, name)
        count, record = len(parameters.entries(kind)), {"ETA": "OMEGA", "EPS": "SIGMA"}.get(kind, kind)
        if name == "THETA" and 0 < subscripts[0] - count <= len(parameters.further_thetas):
            return g.number(parameters.further_thetas[subscripts[0] - count - 1])
        if name == "ERR" and not count:
            raise line.error("without $SIGMA, ERR means the data of a single subject, which is not supported. Add it.")
        if not all(1 <= each <= count for each in subscripts) or len(subscripts) > 1 + (name == record != "THETA"):
            raise line.error(f"there is no {full_name(name, subscripts)}: ${record} has {count}. Add its value there.")
        if name in ("OMEGA", "SIGMA"):
            row, column = sorted((subscripts[0] - 1, subscripts[-1] - 1))
            blocks = parameters.omegas if name == "OMEGA" else parameters.sigmas
            block = block_of(blocks, row)
            if block.fixed or column not in block.effects:
                return g.number(matrix_of(blocks)[row, column])
            if name == "OMEGA" and self.purpose == "estimation":
                return self.refused(line, "an estimated OMEGA cannot be read in code. Scale a fixed one by a THETA.")
            return g.leaf(name.lower(), (row, column))
        return g.leaf(kind.lower(), subscripts[0] - 1)

    def _reserved(self, name: str, line: Line) -> Node | None:
        g, estimating = self.g, self.purpose == "estimation"
        if name == "NEWIND":
            return g.leaf("column", name)
        if name == "COMACT" and self.purpose == "tables":
            return g.leaf("setting", (name, 0))
        if name in ("ICALL", "NPDE_MODE", "COMACT"):
            return g.number((4 if self.purpose == "simulation" else 2) * (name == "ICALL"))
        if name == "MIXNUM" and self.problem.code["MIX"] and estimating:
            return g.let(g("add", g.leaf("text", "p.group"), 1), Label(name))
        if name in ("MIXNUM", "MIXEST") and self.problem.code["MIX"] and not estimating:
            return g.leaf("setting", ("MIXNUM", 0))
        if name in ("IREP", "NREP") and self.problem.simulation and not estimating:
            return g.leaf("setting", (name, 0)) if name == "IREP" else g.number(self.problem.simulation.subproblems)
        return None

    def _given(self, name: str, subscripts: tuple[int, ...], line: Line) -> Node:
        columns = self.problem.items.columns
        if subscripts and name in ("THETA", "ETA", "EPS", "ERR", "OMEGA", "SIGMA"):
            return self._parameter(name, subscripts, line)
        if not subscripts and (name in columns or (name in ("MDV", "EVID") and self.facts.has(name))):
            own = columns.get(name, name)
            return self.execution.variables.get(own) or self.column(own)
        if self.block in ("PK", "DES", "ERROR") and (found := self._predpp.given(name, subscripts, line)):
            return found
        if name in self._initialised:
            return self.refused(line, f"{name} is set before the run, which is not supported. Set it on every row.")
        if name in self.assigned and self.block != "MIX":
            return self._carried(full_name(name, subscripts), line)
        return self._reserved(name, line) or self.refused(
            line, f"{full_name(name, subscripts)} is not set, and is no data item or supported variable. Correct it."
        )

    def _carried(self, name: str, line: Line) -> Node:
        if self.block == "DES" and name in assigned_in(self.problem.code["DES"]):
            return self.refused(line, f"{name} would keep a value from the solver's last call. Make it a compartment.")
        if self.block == "PK" and self.problem.calls["PK"] == FIRST_ROW:
            return self.refused(line, f"{name} would come from the subject before. Set it first.")
        if self.block == "PK" and self.problem.calls["PK"] == SOME_ROWS:
            return self.refused(line, f"keeping {name} between rows is not supported with CALLFL=0. Take that out.")
        return self.g.leaf("carried", name)

    def _unset(self, name: str, values: list[Node], line: Line) -> Node:
        """NM-TRAN makes a random variable 0, unless the code says X = X. Any other keeps its last value."""
        if name in self.problem.items.columns:
            return self._given(name, (), line)
        solved = any(node.op in ("ode", "linear") for node in reachable(values))
        random = solved or any(value.has("eta", "eps") for value in values)
        if name == "F_FLAG" or name.startswith("A_0(") or (random and name not in self._recursive):
            return self.g.zero
        if self.block == "DES" and name in self._recursive:
            return self._carried(name, line)
        if self.block in ("DES", "MIX") or (self.block == "PK" and self.problem.calls["PK"] != EVERY_ROW):
            return self.g.nan  # It would keep what some other call left. A fit that needs that stops.
        return self._given(name, (), line) if name in self._initialised else self.g.leaf("carried", name)

    def _draw(self, source: int, line: Line) -> Node:
        if self.purpose != "simulation":
            raise line.error("CALL RANDOM belongs in a block that runs only where ICALL is 4. Put it in one.")
        self.sources.append(source)
        return self.g.leaf("random", len(self.sources) - 1)

    def _shares(self) -> list[Node]:
        """Of the classes."""
        if not self.problem.code["MIX"]:
            return []
        self.run("MIX")
        found, record = self.execution.variables, self.problem.stream.required("MIX")
        self.execution.variables = {EXIT: self.g.zero}
        count = found["NSPOP"].value if "NSPOP" in found else None
        if count not in range(1, _MOST_CLASSES + 1):
            raise record.error(f"NSPOP must be one whole number, from 1 to {_MOST_CLASSES}, for every subject. Set it.")
        shares = [found.get(f"P({k})") for k in range(1, int(count or 0) + 1)]
        if None in shares or any(share and share.has("eta", "eps") for share in shares):
            raise record.error("each class needs its P, from THETAs and data alone. Correct it.")
        return [share for share in shares if share]

    def _errors(self) -> None:
        g, before = self.g, dict(self.execution.variables)
        self.run("ERROR")
        if self.problem.calls["ERROR"] == SOME_ROWS and self.purpose != "simulation":
            observation = g("eq", g.leaf("column", "EVID"), 0)
            for name, value in self.execution.variables.items():
                if value is not before.get(name):
                    self.held[name] = g("where", observation, value, before.get(name) or g.leaf("carried", name))

    def outcome(self, name: str) -> Node:
        """Y or F_FLAG, on an observation's row."""
        if name == "Y" and name not in self.execution.variables:
            raise self.problem.stream.required("ERROR" if self.problem.compartments else "PRED").error(
                "the code does not set Y. Set it."
            )
        return self.execution.variables.get(name, self.g.zero)
