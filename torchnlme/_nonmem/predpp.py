"""From what $PK has set to the amounts at a row, as a call of `pk.linear` or `ode`."""

from typing import TYPE_CHECKING

import numpy as np

from .compartments import CLOSED, DIFFERENTIAL, Compartments, built_in_rates, closed_form
from .execution import Variables
from .expressions import RELATIONS, Binding, Label, Node, reachable, unnamed
from .stream import Line
from .syntax import every_statement

if TYPE_CHECKING:
    from .program import Program

_DOSING = {"lag": "ALAG", "F": "F", "rate": "R", "duration": "D"}
_OUTPUT = (100, 1000)  # Other numbers by which CMT may name the output compartment.

Arguments = list[tuple[str, int, Node]]  # A keyword, a compartment or position, and the value.


def _listed(keyword: str, values: list[Node]) -> Arguments:
    return [(keyword, position, value) for position, value in enumerate(values)]


class Predpp:
    """With `closed`, a closed form gives the central amount, where there is one."""

    def __init__(self, program: "Program", model: Compartments, closed: bool) -> None:
        self._program, self._model, self.g, self._facts = program, model, program.g, program.facts
        self._execution, self._closed = program.execution, closed and model.advan in CLOSED
        g, records, cmt = self.g, program.problem.records, self._facts.column("CMT")
        undosed = np.isin(records.evid, (0, 2))
        self._observed = sorted(set(np.abs(cmt[records.evid == 0]).astype(int).tolist()) - {0})
        self._switches = bool((cmt[undosed] < 0).any() or model.off)
        self.size = model.size + (model.size + 1 in np.abs(cmt[undosed]))  # With the output, if the data names it.
        aliased = undosed & np.isin(np.abs(cmt), [each for each in _OUTPUT if each > self.size])
        records.refuse(aliased, f"CMT names the output by its alias. Write {model.size + 1} instead.")
        unknown = (records.evid == 0) & ~np.isin(np.abs(cmt), range(self.size + 1))
        records.refuse(unknown, f"CMT is not one of the model's compartments, 1 to {model.size + 1}.")
        self._time = g.leaf("bound", ("t", 0))
        self._states = [g.leaf("bound", (f"a[{k}]", 0)) for k in range(self.size)]
        self._new = g("or", g.let(g.first, Label("first")), g("ge", g.leaf("column", "EVID"), 3))
        self._solving = True  # Until the amounts at the row are known.

    def _now(self) -> Node:
        return self._time if self._program.block == "DES" and self._solving else self.g.leaf("column", "TIME")

    def _clock(self, line: Line) -> Node:
        """T. While NONMEM looks for a steady state it runs from 0 to II, where the solver's ends at the row."""
        g, facts, now = self.g, self._facts, self._now()
        steady = facts.column("SS") * (facts.column("II") > 0)
        if now is not self._time or not steady.any():
            return now
        if (steady > 1).any():
            return self._program.refused(line, "equations that read T are not supported with SS=2. Give each dose.")
        time, interval = g.leaf("column", "TIME"), g.leaf("column", "II")
        origin = g("where", g("eq", g.leaf("column", "SS"), 1), g("sub", time, interval), 0)
        origin = g.let(origin, Label("origin", comment="At a steady state, T counts from the dose."))
        return g.let(g("sub", now, origin), Label("T"))

    def given(self, name: str, subscripts: tuple[int, ...], line: Line) -> Node | None:
        """PREDPP's own variables."""
        g, block = self.g, self._program.block
        if name == "A" and len(subscripts) == 1:
            if subscripts[0] == self._model.size + 1 > self.size:
                return g.zero  # The output is off until the data turns it on.
            if not 1 <= subscripts[0] <= self.size:
                raise line.error(f"there is no A({subscripts[0]}): the model has {self._model.size} compartments.")
            return g.leaf("carried", f"A({subscripts[0]})") if block == "PK" else self._states[subscripts[0] - 1]
        if name == "MPAST" and len(subscripts) == 1:
            return g.leaf("past", subscripts[0]) if block == "PK" else self._past(subscripts[0], line)
        if name == "T" and name not in self._program.assigned and block != "PK":
            return self._clock(line)
        if name == "A_0FLG":
            return g("where", self._new, 1, 0)
        return None

    def _needed(self, variables: Variables, name: str) -> Node:
        model = self._model
        if name not in variables:
            raise model.record.error(f"ADVAN{model.advan} TRANS{model.trans} needs {name}. Set it in $PK.")
        return variables[name]

    def _past(self, number: int, line: Line) -> Node:
        moment = self._after_pk.get(f"MTIME({number})")
        if moment is None or moment.has("past"):
            raise line.error(f"MPAST({number}) needs an MTIME({number}) that does not depend on MPAST. Set it in $PK.")
        return self.g("gt", self._now(), moment)

    def _as_of_now(self) -> Variables:
        """What $PK has set, at the solver's time or at the row's."""
        variables, line = self._after_pk, self._program.problem.stream.required("PK").lines[0]
        leaves = {leaf for value in variables.values() for leaf in value.leaves if leaf.op == "past"}
        values = {leaf: self._past(leaf.payload, line) for leaf in leaves}
        return dict(zip(variables, self.g.substitute(variables.values(), values))) if leaves else dict(variables)

    def _dosing(self, variables: Variables) -> tuple[Arguments, tuple[str, ...]]:
        facts, records = self._facts, self._program.problem.records
        dosed, rate = np.maximum(facts.column("CMT"), 1), facts.column("RATE")
        found = []
        for keyword, prefix in _DOSING.items():
            for number in range(1, self._model.size + 1):
                value, own = variables.get(f"{prefix}{number}"), records.is_dose & (dosed == number)
                modelled = own & (rate == {"rate": -1, "duration": -2}.get(keyword, np.nan))
                if value is None:
                    records.refuse(modelled, f"RATE asks for {prefix}{number}, which $PK does not set. Set it there.")
                elif modelled.any() if keyword in ("rate", "duration") else value.value != (keyword == "F"):
                    found.append((keyword, number, value))
        later = facts.column("ADDL").any() or any(keyword == "lag" for keyword, _, _ in found)
        moving = any(keyword != "lag" and facts.may_change(value) for keyword, _, value in found)
        return found, ("at_entry=True",) * bool(later and moving)

    def _rates(self) -> list[Node]:
        g, model = self.g, self._model
        self._program.block = "DES"
        self._execution.variables = variables = self._as_of_now()
        if model.advan in DIFFERENTIAL:
            self._program.run("DES")
            rates = [self._execution.variables.get(f"DADT({k})", g.zero) for k in range(1, model.size + 1)]
        else:
            rates = built_in_rates(g, model, variables, lambda name: self._needed(variables, name), self._states)
        if self.size > model.size:
            share = next((variables[name] for name in ("F0", "FO", f"F{self.size}") if name in variables), g.one)
            rates.append(g("mul", g("neg", g.total(rates)), share))
        for node in reachable(rates):
            if node.op == "loop" and node.has("bound"):
                raise self._program.problem.stream.required("DES").error("a loop here must have a fixed length.")
        return rates

    def _when(self, clock: Node, reading: Node) -> Node | None:
        """The solver's time at which a clock has this reading, if the clock is that time plus a constant."""
        while (clock := unnamed(clock)) is not self._time:
            if clock.op not in ("add", "sub"):
                return None
            moving, shift = clock.args[::-1] if clock.op == "add" and clock.args[1].has("bound") else clock.args
            clock, reading = moving, self.g("sub" if clock.op == "add" else "add", reading, shift)
        return None if reading.has("bound") or reading.value == 0 else reading

    def _stops(self, rates: list[Node]) -> list[Node]:
        """The times that the rates compare theirs with."""
        comparisons = [node.args for node in reachable(rates) if node.op in RELATIONS]
        found = [self._when(*sides) for args in comparisons for sides in (args, args[::-1])]
        return list({moment.plain: moment for moment in found if moment}.values())

    def _call(self, op: str, arguments: Arguments, bound: tuple[Node, ...], settings: tuple[str, ...]) -> Node:
        keywords = tuple((keyword, key) for keyword, key, _ in arguments)
        return self.g.node(op, tuple(value for *_, value in arguments), Binding(bound, keywords, settings))

    def _amounts(self) -> list[Node]:
        g, model, rates = self.g, self._model, self._rates()
        self._program.block = "PK"
        variables = self._execution.variables = self._as_of_now()
        dosing, settings = self._dosing(variables)
        starts = [variables.get(f"A_0({k})", g.zero) for k in range(1, self.size + 1)]
        starts = g.substitute(starts, {self._new.plain: g.one})
        stops, off = self._stops(rates), [*model.off, *[self.size] * (self.size > model.size)]
        switches = self._switches or bool(off)
        arguments = [*_listed("rates", rates), *_listed("initial", starts), *dosing, *_listed("stops", stops)]
        solved = self._call("ode", arguments, (self._time, *self._states), (*settings, *[f"off={off}"] * switches))
        solved = g.let(solved, Label("A"))
        amounts = [g.let(g.node("state", (solved,), k), Label(f"A({k + 1})", optional=True)) for k in range(self.size)]
        if self._closed and not (switches or stops or any(start.value != 0 for start in starts)):
            given = closed_form(g, model, lambda name: self._needed(variables, name))
            level = self._call("linear", [*((name, 0, value) for name, value in given.items()), *dosing], (), settings)
            level = g.let(level, Label("central" if given["V"] is g.one else "concentration"))
            central = g("mul", level, given["V"])
            amounts[model.observed - 1] = g.let(central, Label(f"A({model.observed})", optional=True))
        return amounts

    def _prediction(self, variables: Variables, amounts: list[Node]) -> Node:
        """F: the scaled amount in the row's compartment."""
        g, model = self.g, self._model

        def scaled(number: int) -> Node:
            central = number == model.observed and model.advan not in (*DIFFERENTIAL, 5, 7)
            names = [f"S{number}", *["SC"] * central, *["S0"] * (number > model.size)]
            return g("div", amounts[number - 1], next((variables[name] for name in names if name in variables), g.one))

        chosen, numbers = scaled(model.observed), self._observed
        cmt = g.leaf("column", "CMT")
        cmt = g("abs", cmt) if (self._facts.column("CMT") < 0).any() else cmt
        if self._program.purpose != "estimation" or self._read_on_other_rows():
            # A dose's CMT is where it goes. PCMT says what to predict there.
            other = g.leaf("column", "PCMT") if self._facts.has("PCMT") else g.zero
            other = g("where", g("and", g("eq", g.leaf("column", "EVID"), 2), g("eq", other, 0)), cmt, other)
            cmt = g("where", g("eq", g.leaf("column", "EVID"), 0), cmt, other) if self._facts.has("CMT") else other
            undosed = self._facts.column("CMT")[~self._facts.records.is_dose]
            named = np.abs(np.concatenate([self._facts.column("PCMT"), undosed]))
            numbers = [k for k in range(1, self.size + 1) if k in named]
        for number in (number for number in numbers if number != model.observed):
            chosen = g("where", g("eq", cmt, number), scaled(number), chosen)
        return g.let(chosen, Label("F"))

    def _read_on_other_rows(self) -> bool:
        """Whether F on a row without an observation could reach one, as a variable that is read before it is set."""
        seen: set[str] = set()
        code = self._program.problem.code
        for statement in every_statement([*code["PK"], *code["ERROR"]]):
            read = statement.terms[statement.kind == "assignment" :]
            if any(part.value in self._program.assigned.keys() - seen for term in read for part in term.walk()):
                return True
            seen.update([statement.terms[0].value] if statement.kind == "assignment" else ())
        return False

    def advance(self) -> None:
        """Run $PK, and leave the variables as $ERROR finds them."""
        self._program.run("PK")
        self._after_pk = dict(self._execution.variables)
        amounts, self._solving = self._amounts(), False
        self._execution.variables |= {f"A({k})": amount for k, amount in enumerate(amounts, 1)}
        prediction = self._prediction(self._execution.variables, amounts)
        self._program.run("DES")  # Its variables can be read afterwards, as they are at the row.
        self._execution.variables["F"] = prediction
