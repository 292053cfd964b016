"""The processor that code is made for, and the compiler."""

import functools
import threading
from typing import Any, NamedTuple

from .graph import Untraceable

_one_at_a_time = threading.RLock()


class Target(NamedTuple):
    triple: str
    cpu: str
    features: str

    @property
    def lanes(self) -> int:
        """The doubles in one vector register. LLVM would split a wider vector, slowly."""
        features = f"{self.features},"
        return 8 if "+avx512f," in features else 4 if "+avx," in features else 2

    @property
    def attributes(self) -> str:
        width = 64 * self.lanes
        return f'nounwind "prefer-vector-width"="{width}" "min-legal-vector-width"="{width}"'

    def machine(self) -> Any:
        import llvmlite.binding as llvm

        target = llvm.Target.from_triple(self.triple)
        return target.create_target_machine(cpu=self.cpu, features=self.features, opt=1, jit=True)


@functools.cache
def host() -> Target:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return Target(llvm.get_process_triple(), llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten())


def optimised(source: str, machine: Any) -> Any:
    """The graph has already shared and hoisted its expressions, so little is left for LLVM's passes."""
    import llvmlite.binding as llvm

    module = llvm.parse_assembly(source)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    passes = llvm.create_new_module_pass_manager()
    passes.add_always_inliner_pass()
    passes.add_sroa_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(1)))
    return module


class Compiled:
    """The machine code of one function, at `address`. It lives as long as this does."""

    def __init__(self, source: str, name: str, target: Target) -> None:
        import llvmlite.binding as llvm

        with _one_at_a_time:
            machine = target.machine()
            module = optimised(source, machine)
            self._engine = llvm.create_mcjit_compiler(module, machine)
            # LLVM would end the process.
            for called in (each.name for each in module.functions if each.is_declaration):
                if not (called.startswith("llvm.") or llvm.address_of_symbol(called)):
                    raise Untraceable(f"this system's C library has no {called}")
            self._engine.finalize_object()
            self.address: int = self._engine.get_function_address(name)
