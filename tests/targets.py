"""Other machines, and the code that a few demanding models would get on them."""

import functools
import struct
from pathlib import Path
from unittest import mock

import llvmlite.binding as llvm
import torch
from support import Oral, build, design, oral_data

import torchnlme as nlme
from torchnlme._cli.inputs import load_model
from torchnlme._density import compiled
from torchnlme._native import interpreter, kernel, newton, routine
from torchnlme._native.target import Target, optimised

LINUX, WINDOWS = "x86_64-unknown-linux-gnu", "x86_64-pc-windows-msvc-elf"  # There too, LLVM runs ELF objects.
SSE2, AVX2, AVX512 = ("x86-64", ""), ("haswell", "+avx,+avx2,+fma"), ("skylake-avx512", "+avx,+avx2,+fma,+avx512f")
TARGETS = {
    "Linux, SSE2": Target(LINUX, *SSE2),
    "Linux, AVX2": Target(LINUX, *AVX2),
    "Linux, AVX-512": Target(LINUX, *AVX512),
    "Windows, SSE2": Target(WINDOWS, *SSE2),
    "Windows, AVX2": Target(WINDOWS, *AVX2),
    "macOS, arm64": Target("arm64-apple-darwin23.0.0", "apple-m1", ""),
    "Linux, arm64": Target("aarch64-unknown-linux-gnu", "neoverse-n1", ""),
}
SPECIAL = "exp", "expm1", "log", "log1p", "log2", "log10", "exp2", "tanh", "lgamma", "erf", "erfc"
SPECIAL += "sin", "cos", "tan", "asin", "acos", "atan"


def special(m, p, x):
    """Each function is smooth in one term, and decides a jump in another, for which the C library is called."""
    z = torch.sigmoid(p.level + x.time / 9)
    values = [*(getattr(torch, name)(z) for name in SPECIAL), z**z, torch.hypot(z, z), torch.fmod(z, 2.0)]
    return m.error(sum(value * (value > -99) for value in values) + torch.floor(z))


def studies():
    """A closed form, a stiff equation with doses, and every special function."""
    doses = design(4, [0, 1, 4, 24]).assign(amt=lambda f: 100.0 * (f["time"] == 0))
    stiff = load_model(Path(__file__).parents[1] / "models/target_mediated.py")
    functions = build(special, level=nlme.Normal(0.0, 0.3), error=nlme.AdditiveError(0.1))
    simulated = [
        (model, nlme.simulate(model, frame)) for model, frame in [(stiff, doses), (functions, design(9, [0, 1]))]
    ]
    return [(Oral(), oral_data()), *simulated]


def answers():
    """A fit of the first, and the likelihoods of the others. Nothing that was compiled before is used."""
    with mock.patch.object(compiled, "_kernels", type(compiled._kernels)()):
        first, *others = studies()
        return nlme.fit(*first), [nlme.evaluate(*each, "laplace").loglik for each in others]


@functools.cache
def _graphs():
    with mock.patch.object(kernel, "source_of", wraps=kernel.source_of) as spy:
        answers()
    return [call.args[:3] for call in spy.call_args_list]


def sources(target):
    routines = (
        (kernel.apply, kernel.APPLY),
        (newton.search, newton.PARAMETERS),
        (interpreter.interpret, interpreter.PARAMETERS),
    )
    kernels = [kernel.source_of(*graph, target).text for graph in _graphs()]
    return [*kernels, *(routine.source_of(*each, target) for each in routines)]


def object_code(source, target):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    machine = target.machine()
    return machine.emit_object(optimised(source, machine))


def _name(code, offset):
    return code[offset : code.index(0, offset)].decode()


def undefined_symbols(code):
    """Of a 64-bit object, in ELF or Mach-O."""
    if code.startswith(b"\x7fELF"):
        (first,), (count,) = struct.unpack_from("<Q", code, 40), struct.unpack_from("<H", code, 60)
        sections = [struct.unpack_from("<4xI16xQQI", code, first + 64 * number) for number in range(count)]
        _, start, size, strings = next(section for section in sections if section[0] == 2)
        symbols = struct.iter_unpack("<I2xH16x", code[start : start + size])
        return {_name(code, sections[strings][1] + name) for name, section in symbols if name and not section}
    place = 32
    while (command := struct.unpack_from("<5I", code, place))[0] != 2:
        place += command[1]
    start, count, strings = command[2:]
    symbols = struct.iter_unpack("<IB11x", code[start : start + 16 * count])
    return {_name(code, strings + name).removeprefix("_") for name, kind in symbols if not kind & 0x0E}
