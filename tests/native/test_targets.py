"""Code for other machines: it compiles, needs only what they have, and where it can run here gives the same answers."""

import functools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support import assert_same_fit
from targets import AVX2, SPECIAL, SSE2, TARGETS, answers, object_code, sources, undefined_symbols

from torchnlme._native import kernel
from torchnlme._native.graph import Untraceable
from torchnlme._native.target import Compiled, Target, host

pytestmark = pytest.mark.filterwarnings("error::torchnlme.SpeedWarning")
C99 = {*SPECIAL, "pow", "hypot", "fmod", "floor", "trunc", "memset", "memcpy"}
OF_THE_SYSTEM = {"Windows": {"__chkstk"}, "macOS": {"bzero"}, "Linux": set()}  # In ntdll, and in libSystem.


@functools.cache
def objects_for(name):
    return [object_code(source, TARGETS[name]) for source in sources(TARGETS[name])]


@pytest.mark.parametrize("name", TARGETS)
def test_the_code_needs_only_the_c_library_and_is_of_the_usual_size(name):
    """Vectors that are wider than the processor's would show in the size, and take many times as long to compile."""
    objects, usual = objects_for(name), objects_for("Linux, AVX2")
    needed = set().union(*map(undefined_symbols, objects))
    assert {"erfc", "lgamma", "pow"} <= needed <= C99 | OF_THE_SYSTEM[name.split(",")[0]]
    assert sum(map(len, objects)) < 1.5 * sum(map(len, usual))


@pytest.fixture(scope="module")
def native():
    return answers()


@pytest.mark.skipif("+avx2" not in host().features, reason="it needs an x86-64 processor with AVX2")
@pytest.mark.parametrize("processor", [SSE2, ("sandybridge", "+avx"), AVX2], ids=lambda each: each[0])
def test_an_older_processors_code_gives_the_same_answers(processor, native, monkeypatch):
    monkeypatch.setattr(kernel, "host", lambda: Target(host().triple, *processor))
    fit, logliks = answers()
    assert_same_fit(fit, native[0], within=1e-4)
    np.testing.assert_allclose([fit.loglik, *logliks], [native[0].loglik, *native[1]], rtol=1e-5)


def test_compiling_and_running_fit_a_small_threads_stack():
    """It is half of what Windows gives a thread. An overflow would end the process."""
    script = "import threading, targets; threading.stack_size(2**19)\n"
    script += "threading.Thread(target=lambda: print(targets.answers()[0].converged)).start()"
    done = subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert done.stdout.strip() == "True", done.stderr


def test_a_function_that_the_system_lacks_is_an_exception_and_no_crash():
    source = "declare void @absent()\ndefine void @f() {\ncall void @absent()\nret void\n}"
    with pytest.raises(Untraceable, match="absent"):
        Compiled(source, "f", host())
