"""From the kernel's routines to object code that needs nothing of numba."""

import llvmlite.binding as llvm
from numba import types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from ..kernel.main import run
from .language import lowered, target
from .simd import LANES

# numba's routines return a status, and write their result and any exception through pointers.
_ENTRY = """
declare i32 @"{routine}"(ptr, ptr, ptr)
define i64 @{lanes_function}() {{
  ret i64 {lanes}
}}
define i64 @{entry}(ptr %work) {{
  %result = alloca i64
  %exception = alloca ptr
  %status = call i32 @"{routine}"(ptr %result, ptr %exception, ptr %work)
  %outcome = load i64, ptr %result
  ret i64 %outcome
}}
"""


def _optimised(module: llvm.ModuleRef, machine: llvm.TargetMachine) -> llvm.ModuleRef:
    # The loops are vectorised and unrolled by hand, and too short to gain from more.
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.loop_vectorization = options.slp_vectorization = False
    options.loop_unrolling = options.loop_interleaving = False
    passes = llvm.create_pass_builder(machine, options)
    passes.getModulePassManager().run(module, passes)
    return module


def build(dtype: str, width: int, entries: dict[str, int], machine: llvm.TargetMachine) -> bytes:
    """Object code with the kernel under each name in `entries`, for that value of `lanes()`."""
    with global_compiler_lock:
        cpu_target.target_context.refresh()
        target.real, target.width, target.lowered = getattr(types, dtype), width, {}
        target.library = cpu_target.target_context.codegen().create_library("torchgm")
        routine = lowered(run).mangled_name
        parts = [target.library, *dict.fromkeys(target.library._linking_libraries)]
        sources = [part.get_llvm_str() for part in parts]
        target.library, target.lowered = None, {}

    whole = llvm.parse_assembly("")
    whole.triple, whole.data_layout = machine.triple, str(machine.target_data)
    for entry, lanes in entries.items():
        glue = _ENTRY.format(routine=routine, entry=entry, lanes=lanes, lanes_function=LANES)
        module = llvm.parse_assembly(glue)
        for source in sources:
            module.link_in(llvm.parse_assembly(source))
        for symbol in (*module.functions, *module.global_variables):
            if not symbol.is_declaration and symbol.name != entry:
                symbol.linkage = "internal"
        whole.link_in(module)
    return machine.emit_object(_optimised(whole, machine))
