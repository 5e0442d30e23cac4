"""From the kernel's routines to object code that needs nothing of numba."""

import gc
from collections.abc import Callable
from functools import cache
from typing import Any

import llvmlite.binding as llvm
from numba import types
from numba.core import compiler, cpu, typed_passes, typing, untyped_passes
from numba.core.compiler_lock import global_compiler_lock
from numba.core.compiler_machinery import PassManager
from numba.core.registry import cpu_target
from numba.core.typing import mathdecl

from .kinds import target
from .language import signature_of
from .passes import optimised
from .simd import LANES

# What each thread runs. A routine of numba's writes its result and any exception through its
# first two arguments.
_ENTRY = """
declare i32 @"{routine}"(ptr, ptr, ptr)
define i64 @{lanes_function}() {{
  ret i64 {lanes}
}}
define void @{entry}(ptr %order) {{
  %result = alloca ptr
  %exception = alloca ptr
  call i32 @"{routine}"(ptr %result, ptr %exception, ptr %order)
  ret void
}}
"""


class _Typing(typing.BaseContext):
    """Without NumPy's rules, which numba would try on every operator."""

    def load_additional_registries(self) -> None:
        self.install_registry(mathdecl.registry)


class _Pipeline(compiler.CompilerBase):
    """The passes that the kernel's plain Python needs."""

    def define_pipelines(self) -> list[PassManager]:
        manager = PassManager("torchgm")
        for step in (
            untyped_passes.TranslateByteCode,
            untyped_passes.FixupArgs,
            untyped_passes.IRProcessing,
            typed_passes.NopythonTypeInference,
            typed_passes.AnnotateTypes,
            typed_passes.NativeLowering,
            typed_passes.NoPythonBackend,
        ):
            manager.add_pass(step)
        manager.finalize()
        return [manager]


def _lower_kernel(run: Callable[..., None]) -> tuple[str, str]:
    """The name of the routine `run`, and the LLVM code of all that it calls."""
    cpu_target.target_context.refresh()
    rules = _Typing()
    context = cpu_target.target_context.subtarget(typing_context=rules)
    library = context.codegen().create_library("torchgm")
    library._optimize_functions = lambda module: None  # that comes later, once
    flags: Any = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.nrt, flags.error_model = False, "numpy"
    flags.fastmath = cpu.FastMathOptions({"contract"})

    @cache
    def lower(function: Callable[..., Any]) -> Any:
        signature = signature_of(function)
        pipeline = _Pipeline(
            rules, context, library, signature.args, signature.return_type, flags, {}
        )
        return pipeline.compile_extra(function).fndesc

    target.lower, collecting = lower, gc.isenabled()
    gc.disable()  # it would walk all of torch's objects again and again
    try:
        return lower(run).mangled_name, library.get_llvm_str()
    finally:
        target.lower = None
        if collecting:
            gc.enable()


def build(
    run: Callable[..., None],
    dtype: str,
    width: int,
    entries: dict[str, int],
    machine: llvm.TargetMachine,
) -> bytes:
    """Object code with `run` under each name in `entries`, for that value of `lanes()`."""
    with global_compiler_lock:
        target.real, target.width = getattr(types, dtype), width
        routine, source = _lower_kernel(run)

    whole = llvm.parse_assembly("")
    whole.triple, whole.data_layout = machine.triple, str(machine.target_data)
    for entry, lanes in entries.items():
        glue = _ENTRY.format(routine=routine, entry=entry, lanes=lanes, lanes_function=LANES)
        module = llvm.parse_assembly(source)
        module.link_in(llvm.parse_assembly(glue))
        for symbol in (*module.functions, *module.global_variables):
            if not symbol.is_declaration and symbol.name != entry:
                symbol.linkage = "internal"
        whole.link_in(module)
    whole = optimised(whole, machine)
    if unlinked := [x.name for x in whole.functions if x.is_declaration and "numba" in x.name]:
        raise RuntimeError(f"the kernel must not call into numba's library, but calls {unlinked}")
    return machine.emit_object(whole)
