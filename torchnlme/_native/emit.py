"""Lowers a graph to an LLVM function: subjects in the outer loop, their draws as vector lanes, rows innermost."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from .graph import DRAW, ROW, SUBJECT, Loop, Node, State, reachable
from .runtime import Routine
from .vector import LANES, LIBM, NUMBERS, TRUTHS, constant

Mode = Literal["map", "average", "rows"]

PARAMETERS = (
    "i64 %begin, i64 %end, ptr noalias %shared, ptr noalias %table, ptr noalias %starts, ptr noalias %subjects, "
    "ptr noalias %own, ptr noalias %draws, i64 %draw_stride, i64 %count, ptr noalias %offsets, ptr noalias %out"
)
_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}


class Widths(NamedTuple):
    shared: int
    columns: int
    own: int
    draw: int


@dataclass
class _Scope:
    """The body of a loop.

    `binds` has the bits of what becomes known in it, and `active` masks the lanes still running.
    """

    binds: int
    active: str = constant(True)
    lines: list[str] = field(default_factory=list)
    values: dict[Node, str] = field(default_factory=dict)
    row: str = ""


class _Emitter:
    """Computes each node once, in the outermost loop where all that it needs is known."""

    def __init__(self, outputs: list[Node], widths: Widths) -> None:
        self.outputs, self.widths, self.graph = outputs, widths, outputs[0].graph
        self.code = Routine()
        self.scopes = [_Scope(0, lines=self.code.lines)]
        self.finals: dict[tuple[Loop, int], list[Node]] = defaultdict(list)
        for node in reachable(outputs):
            if node.op == "final":
                self.finals[self._loop_of(node)].append(node)
        self.scratch = self.code.allocate(NUMBERS)
        self.draw = self.code.allocate(NUMBERS, widths.draw)

    def kernel(self, mode: Mode) -> str:
        code, width = self.code, len(self.outputs)
        results, sums = code.allocate(NUMBERS, width), code.allocate(NUMBERS, width + 2)
        with self._counting(_Scope(SUBJECT), "%begin", "%end") as unit:
            self._locate_subject(unit)
            if mode == "average":
                code.call("begin_average", sums, width)
            with self._counting(_Scope(DRAW), 0, "%count", LANES) as first:
                left = code.emit(f"sub i64 %count, {first}")
                valid = code.emit(f"select i1 {code.emit(f'icmp slt i64 {left}, {LANES}')}, i64 {left}, i64 {LANES}")
                position = code.index(unit, "%draw_stride", code.index(first, self.widths.draw))
                code.call("to_lanes", code.address("%draws", position, "double"), self.widths.draw, valid, self.draw)

                def write(line: str) -> None:
                    self._store_outputs(results)
                    target = code.address("%out", code.index(code.index(line, "%count", first), width), "double")
                    code.call("from_lanes", results, width, valid, target)

                if mode == "average":
                    self._store_outputs(results)
                    code.call("add_to_average", results, width, valid, sums)
                elif mode == "map":
                    write(unit)
                else:
                    offset = code.load("%offsets", unit, "i64")
                    with self._looping(self.graph.rows, self.outputs):
                        write(code.index(offset, 1, self.scopes[-1].row))
            if mode == "average":
                target = code.address("%out", code.index(unit, width + 1), "double")
                code.call("end_average", sums, width, "%count", target)
        return code.define("kernel", PARAMETERS)

    def _locate_subject(self, unit: str) -> None:
        code = self.code
        subject = code.load("%subjects", unit, "i64")
        start = code.load("%starts", subject, "i64")
        self.n_rows = code.emit(f"sub i64 {code.load('%starts', code.index(subject, 1, 1), 'i64')}, {start}")
        self.table = code.address("%table", code.index(start, self.widths.columns), "double")
        self.own = code.address("%own", code.index(unit, self.widths.own), "double")

    def _store_outputs(self, results: str) -> None:
        for position, node in enumerate(self.outputs):
            self.code.store(self.value(node), results, position)

    @contextmanager
    def _within(self, scopes: list[_Scope]) -> Iterator[None]:
        outer, self.scopes = self.scopes, scopes
        self.code.lines = scopes[-1].lines
        yield
        self.scopes, self.code.lines = outer, outer[-1].lines

    @contextmanager
    def _entering(self, scope: _Scope) -> Iterator[None]:
        """The scope's lines join its parent's at the end, after whatever was hoisted out of it."""
        with self._within([*self.scopes, scope]):
            yield
        self.code.lines += scope.lines

    @contextmanager
    def _counting(self, scope: _Scope, start: str | int, stop: str, step: int = 1) -> Iterator[str]:
        with self._entering(scope):
            label, index = self.code.begin_count(start, stop, step)
            yield index
            self.code.end_loop(label)

    @contextmanager
    def _looping(self, loop: Loop, wanted: list[Node]) -> Iterator[dict[State, str]]:
        """Run a loop with the states that the wanted nodes need; give the memory slot of each."""
        code, needed = self.code, 0
        for node in wanted:
            needed |= node.free
        slots = {state: code.allocate(NUMBERS) for state in self.graph.carried(loop, needed)}
        for state, slot in slots.items():
            code.store(self.value(state.initial), slot)
        scope = _Scope(sum(state.bit for state in slots) | (0 if loop.condition else ROW), self.scopes[-1].active)
        with self._entering(scope):
            if loop.condition:
                label = code.begin_loop()
            else:
                label, scope.row = code.begin_count(0, self.n_rows)
            scope.values.update({state: code.load(slot) for state, slot in slots.items()})
            if loop.condition:
                scope.active = code.binary("and", scope.active, self.value(loop.condition), TRUTHS)
                code.continue_if(
                    label, code.emit(f"call i1 @llvm.vector.reduce.or.v{LANES}i1({TRUTHS} {scope.active})")
                )
            yield slots
            for state, slot in slots.items():
                value = self.value(state.next)
                code.store(code.select(scope.active, value, scope.values[state]) if loop.condition else value, slot)
            code.end_loop(label)

    def _depth(self, node: Node) -> int:
        depth = len(self.scopes) - 1
        while depth and not self.scopes[depth].binds & node.free:
            depth -= 1
        return depth

    def _known(self, node: Node) -> str | None:
        return constant(node.payload) if node.op == "const" else self.scopes[self._depth(node)].values.get(node)

    def value(self, root: Node) -> str:
        stack = [root]
        while stack:
            node = stack[-1]
            if self._known(node) is not None:
                stack.pop()
                continue
            args = [] if node.op == "final" else [self._known(arg) for arg in node.args]
            if None in args:
                stack += [arg for arg, known in zip(node.args, args) if known is None]
                continue
            scope = self.scopes[self._depth(node)]
            if node.op == "final":
                with self._within(self.scopes[: self._depth(node) + 1]):
                    self._run_loop(node)
            else:
                self.code.lines = scope.lines
                scope.values[node] = self._compute(node, scope, *args)  # type: ignore[arg-type]
                self.code.lines = self.scopes[-1].lines
        return self._known(root) or ""

    def _loop_of(self, final: Node) -> tuple[Loop, int]:
        state = final.args[0]
        assert isinstance(state, State)
        return state.loop, final.passes if state.loop is self.graph.rows else 0

    def _run_loop(self, final: Node) -> None:
        """One run of a loop gives every final value that can be had from it here."""
        known, scope = sum(scope.binds for scope in self.scopes), self.scopes[-1]
        finals = [
            node
            for node in self.finals[self._loop_of(final)]
            if not node.free & ~known and self._depth(node) == len(self.scopes) - 1 and node not in scope.values
        ]
        with self._looping(self._loop_of(final)[0], [node.args[0] for node in finals]) as slots:
            pass
        for node in finals:
            scope.values[node] = self.code.load(slots[node.args[0]])  # type: ignore[index]

    def _compute(self, node: Node, scope: _Scope, *args: str) -> str:
        code, op = self.code, node.op
        if op in _ARITHMETIC:
            return code.binary(_ARITHMETIC[op] + (" contract" if node.moves else ""), *args)
        if op in LIBM:
            code.store(args[0], self.scratch)
            code.call(op, self.scratch)
            return code.load(self.scratch)
        match op:
            case "lt" | "le" | "eq":
                return code.binary(f"fcmp o{op}", *args)
            case "and" | "or":
                return code.binary(op, args[0], args[1], TRUTHS)
            case "not":
                return code.binary("xor", args[0], True, TRUTHS)
            case "variable" | "detach":
                return args[0]
            case "shared" | "own":
                return code.broadcast(code.load("%shared" if op == "shared" else self.own, node.payload, "double"))
            case "draw":
                return code.load(self.draw, node.payload)
            case "row" | "n_rows":
                return code.broadcast(code.emit(f"sitofp i64 {scope.row if op == 'row' else self.n_rows} to double"))
            case "load":
                return self._load(node, scope, args[0])
        return getattr(code, op)(*args)

    def _load(self, node: Node, scope: _Scope, row: str) -> str:
        code = self.code

        def cell(index: str) -> str:
            return code.load(self.table, code.index(index, self.widths.columns, node.payload), "double")

        if node.args[0] is self.graph.row:
            return code.broadcast(cell(scope.row))
        # Any other row is clamped, NaN included, so that no read leaves the subject's rows.
        last = code.broadcast(code.emit(f"sitofp i64 {code.index(self.n_rows, 1, -1)} to double"))
        row = code.select(
            code.binary("fcmp ogt", row, 0.0), code.select(code.binary("fcmp olt", row, last), row, last), 0.0
        )

        def lane_cell(lane: int) -> str:
            return cell(code.emit(f"fptosi double {code.emit(f'extractelement {NUMBERS} {row}, i64 {lane}')} to i64"))

        if not node.free & ~(SUBJECT | ROW):
            return code.broadcast(lane_cell(0))
        vector = "poison"
        for lane in range(LANES):
            vector = code.emit(f"insertelement {NUMBERS} {vector}, double {lane_cell(lane)}, i64 {lane}")
        return vector


def lower(outputs: list[Node], widths: Widths, mode: Mode) -> str:
    """The LLVM source of `kernel(PARAMETERS)`."""
    return _Emitter(outputs, widths).kernel(mode)
