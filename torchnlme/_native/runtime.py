"""The just-in-time compiler, and the few routines that every kernel calls."""

import functools
import math
import threading
from typing import Any

from .vector import DECLARATIONS, LANES, LIBM, NUMBERS, Writer, constant

ATTRIBUTES = 'nounwind "prefer-vector-width"="512" "min-legal-vector-width"="512"'
_SIGNATURES = {
    "to_lanes": "ptr %draws, i64 %width, i64 %valid, ptr %lanes",
    "from_lanes": "ptr %lanes, i64 %width, i64 %valid, ptr %out",
    "begin_average": "ptr %sums, i64 %width",
    "add_to_average": "ptr %lanes, i64 %width, i64 %valid, ptr %sums",
    "end_average": "ptr %sums, i64 %width, i64 %count, ptr %out",
    **dict.fromkeys(LIBM, "ptr %lanes"),
}
HEADER = "\n".join([DECLARATIONS, *(f"declare void @nlme_{name}({args})" for name, args in _SIGNATURES.items())])
_compiler_lock = threading.RLock()


class Routine(Writer):
    """A writer with counted loops and memory."""

    def __init__(self) -> None:
        super().__init__()
        self.allocations: list[str] = []

    def allocate(self, kind: str, count: int = 1) -> str:
        slot = f"%{self.name()}"
        self.allocations.append(f"{slot} = alloca {kind}, i32 {max(count, 1)}, align 64")
        return slot

    def address(self, base: str, index: str | int, kind: str = NUMBERS) -> str:
        return self.emit(f"getelementptr {kind}, ptr {base}, i64 {index}")

    def load(self, base: str, index: str | int = 0, kind: str = NUMBERS) -> str:
        return self.emit(f"load {kind}, ptr {self.address(base, index, kind) if index else base}")

    def store(self, value: str, base: str, index: str | int = 0, kind: str = NUMBERS) -> None:
        self.lines.append(f"store {kind} {value}, ptr {self.address(base, index, kind) if index else base}")

    def index(self, a: str | int, times: str | int, plus: str | int = 0) -> str:
        return self.emit(f"add i64 {self.emit(f'mul i64 {a}, {times}')}, {plus}")

    def call(self, name: str, *args: str | int) -> None:
        kinds = [parameter.split()[0] for parameter in _SIGNATURES[name].split(", ")]
        self.lines.append(f"call void @nlme_{name}({', '.join(f'{kind} {arg}' for kind, arg in zip(kinds, args))})")

    def begin_loop(self) -> str:
        label = self.name()
        self.lines += [f"br label %{label}", f"{label}:"]
        return label

    def continue_if(self, label: str, condition: str) -> None:
        self.lines += [f"br i1 {condition}, label %{label}.body, label %{label}.end", f"{label}.body:"]

    def end_loop(self, label: str) -> None:
        self.lines += [f"br label %{label}", f"{label}.end:"]

    def begin_count(self, start: str | int, stop: str | int, step: int = 1) -> tuple[str, str]:
        """Open `for index in range(start, stop, step)`; give the label and the index."""
        counter = self.allocate("i64")
        self.store(str(start), counter, kind="i64")
        label = self.begin_loop()
        index = self.load(counter, kind="i64")
        self.continue_if(label, self.emit(f"icmp slt i64 {index}, {stop}"))
        self.store(self.emit(f"add i64 {index}, {step}"), counter, kind="i64")
        return label, index

    def valid_lanes(self, count: str) -> str:
        numbers = "<" + ", ".join(f"double {lane}.0" for lane in range(LANES)) + ">"
        return self.binary("fcmp olt", numbers, self.broadcast(self.emit(f"sitofp i64 {count} to double")))

    def define(self, name: str, parameters: str) -> str:
        body = "\n".join([*self.allocations, *self.lines])
        return f"define void @{name}({parameters}) {ATTRIBUTES} {{\n{body}\nret void\n}}"


def _to_lanes(code: Routine) -> None:
    """Transpose draws into lanes. Spare lanes repeat the first draw, so that they take no longer than it does."""
    outer, lane = code.begin_count(0, LANES)
    source = code.emit(f"select i1 {code.emit(f'icmp slt i64 {lane}, %valid')}, i64 {lane}, i64 0")
    inner, item = code.begin_count(0, "%width")
    value = code.load("%draws", code.index(source, "%width", item), "double")
    code.store(value, "%lanes", code.index(item, LANES, lane), "double")
    code.end_loop(inner)
    code.end_loop(outer)


def _from_lanes(code: Routine) -> None:
    outer, lane = code.begin_count(0, "%valid")
    inner, item = code.begin_count(0, "%width")
    value = code.load("%lanes", code.index(item, LANES, lane), "double")
    code.store(value, "%out", code.index(lane, "%width", item), "double")
    code.end_loop(inner)
    code.end_loop(outer)


# An average keeps, for each lane, the largest log weight so far, then sums of weighted values relative to it, and last
# the sums of the weights and of their squares.
def _begin_average(code: Routine) -> None:
    code.store(constant(-1e300), "%sums")
    label, item = code.begin_count(1, code.index("%width", 1, 2))
    code.store("zeroinitializer", "%sums", item)
    code.end_loop(label)


def _add_to_average(code: Routine) -> None:
    log_weight, before = code.load("%lanes"), code.load("%sums")
    usable = code.select(code.binary("fcmp olt", log_weight, math.inf), log_weight, -math.inf)
    log_weight = code.select(code.valid_lanes("%valid"), usable, -math.inf)
    peak = code.select(code.binary("fcmp ogt", log_weight, before), log_weight, before)
    weight, shrink = (code.exp(code.binary("fsub", value, peak)) for value in (log_weight, before))
    code.store(peak, "%sums")

    def update(item: str, factor: str, term: str) -> None:
        code.store(code.add(code.mul(code.load("%sums", item), factor), term), "%sums", item)

    update("%width", shrink, weight)
    update(code.index("%width", 1, 1), code.mul(shrink, shrink), code.mul(weight, weight))
    label, item = code.begin_count(1, "%width")
    value = code.load("%lanes", item)
    # A draw far out in the tail may overflow its derivatives. It has no weight, so it must not spoil the sums.
    update(item, shrink, code.select(code.binary("fcmp olt", code.abs(value), math.inf), code.mul(value, weight), 0.0))
    code.end_loop(label)


def _end_average(code: Routine) -> None:
    def across(op: str, vector: str) -> str:
        start = "double -0.0, " if op == "fadd" else ""
        return code.emit(f"call reassoc double @llvm.vector.reduce.{op}.v{LANES}f64({start}{NUMBERS} {vector})")

    peaks = code.load("%sums")
    peak = code.broadcast(across("fmax", peaks))
    shrink = code.exp(code.binary("fsub", peaks, peak))
    total = across("fadd", code.mul(code.load("%sums", "%width"), shrink))
    squares = across("fadd", code.mul(code.load("%sums", code.index("%width", 1, 1)), code.mul(shrink, shrink)))
    mean = code.emit(f"fdiv double {total}, {code.emit('sitofp i64 %count to double')}")
    log_mean = code.add(code.log(code.broadcast(mean)), peak)
    code.store(code.emit(f"extractelement {NUMBERS} {log_mean}, i64 0"), "%out", 0, "double")
    effective = code.emit(f"fdiv double {code.emit(f'fmul double {total}, {total}')}, {squares}")
    code.store(effective, "%out", "%width", "double")
    label, item = code.begin_count(1, "%width")
    weighted = across("fadd", code.mul(code.load("%sums", item), shrink))
    code.store(code.emit(f"fdiv double {weighted}, {total}"), "%out", item, "double")
    code.end_loop(label)


def _by_lane(name: str, code: Routine) -> None:
    label, lane = code.begin_count(0, LANES)
    code.store(
        code.emit(f"call double @{name}(double {code.load('%lanes', lane, 'double')})"), "%lanes", lane, "double"
    )
    code.end_loop(label)


def _compile(source: str) -> Any:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_default_triple().create_target_machine(
        cpu=llvm.get_host_cpu_name(), features=llvm.get_host_cpu_features().flatten(), opt=1, jit=True
    )
    module = llvm.parse_assembly(source)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()  # The graph has already shared and hoisted its expressions; this puts states in registers.
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(1)))
    engine = llvm.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    return engine


@functools.cache
def _routines() -> Any:
    import llvmlite.binding as llvm

    writers: dict[str, Any] = {name: functools.partial(_by_lane, name) for name in LIBM}
    for writer in (_to_lanes, _from_lanes, _begin_average, _add_to_average, _end_average):
        writers[writer.__name__[1:]] = writer
    parts = [DECLARATIONS, *(f"declare double @{name}(double)" for name in LIBM)]
    parts.append(f"declare double @llvm.vector.reduce.fadd.v{LANES}f64(double, {NUMBERS})")
    parts.append(f"declare double @llvm.vector.reduce.fmax.v{LANES}f64({NUMBERS})")
    for name, write in writers.items():
        code = Routine()
        write(code)
        parts.append(code.define(f"nlme_{name}", _SIGNATURES[name]))
    engine = _compile("\n".join(parts))
    for name in writers:
        llvm.add_symbol(f"nlme_{name}", engine.get_function_address(f"nlme_{name}"))
    return engine


def compile_module(source: str) -> Any:
    """Machine code for LLVM source that may call the routines above. It lives as long as the result does."""
    with _compiler_lock:
        _routines()
        return _compile(f"{HEADER}\n{source}")
