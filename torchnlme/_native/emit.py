"""Writes a lowered graph as an LLVM function, whose vector lanes are independent problems.

Any value that leaves its piece of code goes through a slot of `frame`, which the caller supplies. So no live range is
long, and the stack stays small.
"""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from . import matrix_code
from .elementary import VECTORISED, by_lane, whole
from .graph import EXACT, Loop, Node
from .matrices import Matrix
from .pieces import LONGEST_PIECE, Parts, Piece, Round, all_loops, all_pieces, cut
from .schedule import arrange, cost
from .target import Target
from .vector import Writer, constant, literal

# Every array holds vectors. `table` is [rows][columns], `inputs` is [vectors][width], and `lengths` is one vector.
# The tape runs from the end of the frame to `limit`. The result is -1 if that was too short, and otherwise about how
# many instructions were run.
PARAMETERS = "ptr noalias %table, ptr noalias %lengths, ptr noalias %inputs, i64 %width, ptr noalias %out, "
PARAMETERS += "ptr noalias %frame"
_ARGUMENTS = PARAMETERS.replace(" noalias", "")
_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_INTRINSICS = {"abs": "fabs", "sqrt": "sqrt", "floor": "floor"}
_MOST_INLINED = 3_000  # instructions of exponentials and logarithms. Beyond that they are called.


class Output(NamedTuple):
    """Adds `value` to `out[offset + widths * width + position]`."""

    value: Node
    position: Node
    offset: int = 0
    widths: int = 0


class Source(NamedTuple):
    text: str
    columns: list[Any]  # The keys of the table's columns, in the order in which the code expects them.
    slots: int


class _Emitter:
    def __init__(self, parts: Parts, outputs: dict[Node, Output], target: Target) -> None:
        self.code, self.parts, self.outputs = Writer(target), parts, outputs
        self.functions: dict[str, str] = {}
        self.slots: dict[Any, int] = {}
        self.registers: dict[Node, str] = {}
        self.tables: dict[tuple[float, ...], str] = {}
        self.columns: dict[Any, int] = {}
        # For each loop, where its record keeps each value. The first place links to the record before.
        self.records: dict[Loop | None, dict[Node, int]] = defaultdict(dict)
        self.shared: set[Node] = set()  # The nodes that are read outside their own piece.
        self.untested: set[Node] = set()  # Those computed before their loop's test, when it has no record yet.
        pieces = all_pieces(parts)
        for piece in pieces:
            self._survey(piece)
        for part in all_loops(parts):
            self.shared.add(part.loop.condition)
            self.untested.update(node for piece in part.head if isinstance(piece, Piece) for node in piece.nodes)
        self.shared.update(node for record in self.records.values() for node in record if node in self.untested)
        elementary = sum(cost(node) for piece in pieces for node in piece.nodes if node.op in VECTORISED)
        self.inline = elementary <= _MOST_INLINED
        self.single = sum(piece.size for piece in pieces) <= 2 * LONGEST_PIECE

    def _survey(self, piece: Piece) -> None:
        read = [value for _, value in piece.copies]
        for node in piece.nodes:
            if node.op == "recall":
                record = self.records[node.args[0].home]
                record.setdefault(node.args[0], len(record) + 1)
            elif node.op == "load":
                self.columns.setdefault(node.payload, len(self.columns))
            elif node.op == "last":
                self.records.setdefault(node.payload, {})
            read += () if node.op in ("recall", "final", "element") else node.args
        self.shared |= set(read) - set(piece.nodes) | {condition for condition, _ in piece.guard or ()}

    # Memory

    def _at(self, base: str, index: int | str) -> str:
        return self.code.emit(f"getelementptr {self.code.numbers}, ptr {base}, i64 {index}")

    def _slot(self, key: Any) -> str:
        return self._at("%frame", self.slots.setdefault(key, len(self.slots)))

    def _array(self, key: Any, size: int) -> str:
        """The first of some slots in a row."""
        for number in range(size):
            self.slots.setdefault((key, size, number), len(self.slots))
        return self._slot((key, size, 0))

    def _kind(self, node: Node) -> str:
        is_record = (node.args[0] if node.op == "recall" else node).op == "last"
        return "ptr" if is_record else self.code.truths if node.boolean else self.code.numbers

    def _load(self, kind: str, address: str) -> str:
        code = self.code
        if kind == code.truths:
            return code.integer("icmp slt", code.emit(f"load {code.integers}, ptr {address}"), 0)
        return code.emit(f"load {kind}, ptr {address}")

    def _store(self, kind: str, value: str, address: str) -> None:
        code = self.code
        if kind == code.truths:
            kind, value = code.integers, code.emit(f"sext {kind} {value} to {code.integers}")
        code.lines.append(f"store {kind} {value}, ptr {address}")

    def _get(self, kind: str, *key: Any) -> str:
        return self._load(kind, self._slot(key))

    def _set(self, kind: str, value: str, *key: Any) -> None:
        self._store(kind, value, self._slot(key))

    def _value(self, node: Node) -> str:
        if node.op == "const":
            return constant(node.payload)
        return self.registers.get(node) or self._load(self._kind(node), self._slot(node))

    def _record(self, node: Node, record: str) -> None:
        self._store(self._kind(node), self._value(node), self._at(record, self.records[node.home][node]))

    def _clamped(self, index: Node, count: str) -> str:
        """An index that stays inside an array of `count` elements, even if it was NaN."""
        code, position = self.code, self._value(index)
        last = code.binary("fsub", count, 1.0)
        position = code.select(code.binary("fcmp olt", position, last), position, last)
        return code.select(code.binary("fcmp ogt", position, 0.0), position, 0.0)

    def _lane_indices(self, index: Node, count: str, stride: int = 1) -> str:
        """Where each lane finds its own part of an array of vectors."""
        code, position = self.code, self._clamped(index, count)
        return code.integer("add", whole(code, code.mul(position, float(stride * code.lanes))), code.lane_numbers)

    def _width(self) -> str:
        return self.code.broadcast(self.code.emit("sitofp i64 %width to double"))

    def _vector(self, base: str, number: int) -> str:
        return self._at(base, self.code.emit(f"mul i64 %width, {number}")) if number else base

    # Nodes

    def _call(self, name: str, args: list[str], exact: bool = False) -> str:
        vectorised = name in VECTORISED and not (exact and name not in ("sigmoid", "softplus"))
        code, label = self.code, f"{'vector' if vectorised else 'library'}.{name}"
        if label not in self.functions:
            write = VECTORISED[name] if vectorised else partial(by_lane, name)
            lines, code.lines = code.lines, []
            names = [f"%x{number}" for number in range(len(args))]
            result = write(code, *names)
            code.lines.append(f"ret {code.numbers} {result}")
            attribute = "alwaysinline" if vectorised and self.inline else "noinline"
            self.functions[label] = code.define(label, code.numbers, self._typed(names), attribute)
            code.lines = lines
        return code.emit(f"call {code.numbers} @{label}({self._typed(args)})")

    def _typed(self, values: list[str]) -> str:
        return ", ".join(f"{self.code.numbers} {value}" for value in values)

    def _read(self, node: Node) -> str:
        """A node that has no arithmetic."""
        code, index = self.code, node.args[0] if node.args else node
        match node.op:
            case "n_rows":
                return self._load(code.numbers, "%lengths")
            case "row":
                return code.broadcast(code.emit(f"sitofp i64 {self._get('i64', 'round', node.payload)} to double"))
            case "final":
                return self._load(code.numbers, self._slot(index))
            case "element":
                return self._load(code.numbers, self._slot((index, index.payload.rows, node.payload)))
            case "last":
                return self._get("ptr", "record", node.payload)
            case "recall":
                place = self.records[index.home][index]
                return self._load(self._kind(node), self._at(self._get("ptr", "record", node.home), place))
            case "input" if index.op == "const":
                return self._load(code.numbers, self._at(self._vector("%inputs", node.payload), int(index.payload)))
            case "input":
                return code.gather(self._vector("%inputs", node.payload), self._lane_indices(index, self._width()))
        column, stride = self._at("%table", self.columns[node.payload]), len(self.columns)
        if index.op == "row":
            row = code.emit(f"mul i64 {self._get('i64', 'round', index.payload)}, {stride}")
            return self._load(code.numbers, self._at(column, row))
        return code.gather(column, self._lane_indices(index, self._load(code.numbers, "%lengths"), stride))

    def _packed(self, key: str, values: list[str]) -> str:
        array = self._array(key, len(values))
        for number, value in enumerate(values):
            self._store(self.code.numbers, value, self._at(array, number))
        return array

    def _on_matrix(self, write: Callable[[Writer, Matrix], None], matrix: Matrix, base: str, x: str, y: str) -> None:
        code, label = self.code, ".".join(map(str, [write.__name__, *matrix[2:]]))
        if label not in self.functions:
            lines, code.lines = code.lines, []
            write(code, matrix)
            code.lines.append("ret void")
            self.functions[label] = code.define(label, "void", matrix_code.PARAMETERS, "noinline")
            code.lines = lines
        code.lines.append(f"call void @{label}(ptr {self._at(base, matrix.first)}, ptr {x}, ptr {y})")

    def _product(self, node: Node) -> None:
        matrix, x = node.payload, self._packed("x", [self._value(arg) for arg in node.args])
        inputs = self._vector("%inputs", matrix.vector)
        self._on_matrix(matrix_code.times, matrix, inputs, x, self._array(node, matrix.rows))

    def _outer(self, node: Node) -> None:
        matrix, (applies, *values), output = node.payload, map(self._value, node.args), self.outputs[node]
        values = [self.code.select(applies, value, 0.0) for value in values]
        y, x = self._packed("y", values[: matrix.rows]), self._packed("x", values[matrix.rows :])
        self._on_matrix(
            matrix_code.add_outer, matrix, self._at(self._vector("%out", output.widths), output.offset), x, y
        )

    def _gain(self, node: Node) -> None:
        condition, value, total = map(self._value, node.args)
        gained = self.code.select(condition, self.code.add(total, value), total)
        self._store(self.code.numbers, gained, self._slot(node.args[2]))

    def _write(self, node: Node) -> None:
        code, (value, index, offset, widths) = self.code, self.outputs[node]
        base = self._at(self._vector("%out", widths), offset)
        if index.op == "const":
            address = self._at(base, int(index.payload))
            self._store(code.numbers, code.add(self._load(code.numbers, address), self._value(value)), address)
        elif index.op == "row":
            row = code.emit(f"mul i64 {self._get('i64', 'round', index.payload)}, {len(self.outputs)}")
            self._store(code.numbers, self._value(value), self._at(base, row))
        else:
            indices = self._lane_indices(index, self._width())
            code.scatter(code.add(code.gather(base, indices), self._value(value)), base, indices)

    def _entry(self, table: tuple[float, ...], index: Node) -> str:
        """An element of a table of constants."""
        name = self.tables.setdefault(table, f"@table.{len(self.tables)}")
        entries = ", ".join(f"double {literal(value)}" for value in table)
        self.code.declarations[name] = f"{name} = internal constant [{len(table)} x double] [{entries}]"
        return self.code.gather(name, whole(self.code, self._clamped(index, constant(float(len(table))))))

    def _compute(self, node: Node) -> str:
        code, op = self.code, node.op
        if op in ("n_rows", "row", "final", "element", "last", "recall", "input", "load"):
            return self._read(node)
        args = [self._value(arg) for arg in node.args]
        if op in _ARITHMETIC:
            fused = node.moves and node.payload != EXACT
            return code.binary(_ARITHMETIC[op] + " contract" * fused, *args)
        if op in _INTRINSICS:
            return code.intrinsic(_INTRINSICS[op], args[0])
        match op:
            case "lt" | "le" | "eq":
                return code.binary(f"fcmp o{op}", *args)
            case "and" | "or":
                return code.binary(op, args[0], args[1], code.truths)
            case "not":
                return code.binary("xor", args[0], True, code.truths)
            case "select":
                return code.select(*args)
            case "neg":
                return code.emit(f"fneg {code.numbers} {args[0]}")
            case "hold":
                return args[0]
            case "single":
                narrow = f"<{code.lanes} x float>"
                single = code.emit(f"fptrunc {code.numbers} {args[0]} to {narrow}")
                return code.emit(f"fpext {narrow} {single} to {code.numbers}")
            case "entry":
                return self._entry(node.payload, node.args[0])
            case "rounded":
                return self._call(node.payload, args[1:], exact=True)
        return self._call(op, args, node.payload == EXACT)

    # Control

    def _straight(self, piece: Piece) -> None:
        record, size = "", piece.size + sum(cost(node) for node in piece.nodes if node.op in ("product", "outer"))
        self._set("i64", self.code.emit(f"add i64 {self._get('i64', 'instructions')}, {size}"), "instructions")
        without_value = {"write": self._write, "gain": self._gain, "product": self._product, "outer": self._outer}
        for node in piece.nodes:
            if node.op in without_value:
                without_value[node.op](node)
                continue
            self.registers[node] = self._compute(node)
            if node in self.shared:
                self._store(self._kind(node), self.registers[node], self._slot(node))
            if node in self.records.get(node.home, ()) and node not in self.untested:
                record = record or self._get("ptr", "record", node.home)
                self._record(node, record)
        for state, source in piece.copies:
            self._store(self.code.numbers, self._value(source), self._slot(state))
        self.registers = {}

    def _outlined(self, write: Callable[[], None]) -> None:
        """Write some straight code, as a function of its own if both it and the whole are long."""
        code = self.code
        outer, code.lines = code.lines, []
        write()
        if not self.single and len(code.lines) > LONGEST_PIECE / 4:
            name = f"piece.{code.name()}"
            code.lines.append("ret void")
            self.functions[name] = code.define(name, "void", PARAMETERS, "noinline")
            code.lines = [f"call void @{name}({_ARGUMENTS})"]
        outer += code.lines
        code.lines = outer

    def _branch(self, condition: str, yes: str, no: str) -> None:
        self.code.lines += [f"br i1 {condition}, label %{yes}, label %{no}", f"{yes}:"]

    def _jump(self, to: str, following: str) -> None:
        self.code.lines += [f"br label %{to}", f"{following}:"]

    def run(self, parts: Parts, active: Node | None) -> None:
        code = self.code
        for part in parts:
            if isinstance(part, Round):
                self.run(part.start, active)
                self._loop(part, active)
            elif part.guard is None:
                self._outlined(partial(self._straight, part))
            else:
                taken, after = code.name(), code.name()
                needed = constant(True)
                for condition, side in part.guard:
                    holds = code.binary("xor", self._value(condition), not side, code.truths)
                    needed = code.binary("and", needed, holds, code.truths)
                self._branch(code.any(needed), taken, after)
                self._outlined(partial(self._straight, part))
                self._jump(after, after)

    def _loop(self, part: Round, outer: Node | None) -> None:
        code, loop = self.code, part.loop
        top, body, end = code.name(), code.name(), code.name()
        if loop.kind == "rewind":
            self._set("ptr", self._value(loop.condition), "record", loop)
            self._jump(top, top)
            self._branch(code.emit(f"icmp ne ptr {self._get('ptr', 'record', loop)}, null"), body, end)
            self.run(part.body, None)
            self._set("ptr", self._load("ptr", self._get("ptr", "record", loop)), "record", loop)
            return self._jump(top, end)
        self._set("ptr", "null", "record", loop)
        self._set("i64", "0", "round", loop)
        self._jump(top, top)
        self.run(part.head, outer)
        active = self._value(loop.condition)
        active = active if outer is None else code.binary("and", active, self._value(outer), code.truths)
        self._store(code.truths, active, self._slot(loop.active))
        self._branch(code.any(active), body, end)
        if loop in self.records:
            self._begin_record(loop)
        self.run(part.body, loop.active)
        if loop.kind == "rows":
            self._set("i64", code.emit(f"add i64 {self._get('i64', 'round', loop)}, 1"), "round", loop)
        return self._jump(top, end)

    def _begin_record(self, loop: Loop) -> None:
        code, record = self.code, self._get("ptr", "tape")
        following = self._at(record, len(self.records[loop]) + 1)
        self._branch(code.emit(f"icmp ule ptr {following}, %limit"), code.name(), "full")
        self._set("ptr", following, "tape")
        self._store("ptr", self._get("ptr", "record", loop), record)
        self._set("ptr", record, "record", loop)
        known = [node for node in self.records[loop] if node.op in ("state", "active") or node in self.untested]
        for first in range(0, len(known), LONGEST_PIECE):
            self._outlined(partial(self._record_all, known[first : first + LONGEST_PIECE], loop))

    def _record_all(self, nodes: list[Node], loop: Loop) -> None:
        record = self._get("ptr", "record", loop)
        for node in nodes:
            self._record(node, record)

    def source(self) -> Source:
        code = self.code
        self._set("ptr", "%tape", "tape")
        self._set("i64", "0", "instructions")
        self.run(self.parts, None)
        done = self._get("i64", "instructions")
        code.lines += [f"ret i64 {done}", "full:", "ret i64 -1"]
        code.lines.insert(0, f"%tape = getelementptr {code.numbers}, ptr %frame, i64 {len(self.slots)}")
        kernel = code.define("kernel", "i64", PARAMETERS + ", ptr %limit", internal=False)
        text = "\n".join([*code.declarations.values(), *self.functions.values(), kernel])
        return Source(text, list(self.columns), len(self.slots))


def emit(outputs: list[Output], target: Target) -> Source:
    """The function `kernel`. If the outputs' index is the row, each row has one of every output."""
    graph = outputs[0].value.graph
    writes = {
        output.value if output.value.op == "outer" else Node(graph, "write", output[:2]): output for output in outputs
    }
    whole_function = arrange(list(writes), skipping=True)
    return _Emitter(cut(whole_function.items, whole_function.guards), writes, target).source()
