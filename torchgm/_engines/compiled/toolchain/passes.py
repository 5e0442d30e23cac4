"""LLVM's optimiser, as every program uses it."""

import llvmlite.binding as llvm


def optimised(module: llvm.ModuleRef, machine: llvm.TargetMachine) -> llvm.ModuleRef:
    """`module`, after LLVM's passes."""
    # The loops are vectorised and unrolled by hand, and too short to gain from more.
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.loop_vectorization = options.slp_vectorization = False
    options.loop_unrolling = options.loop_interleaving = False
    passes = llvm.create_pass_builder(machine, options)
    passes.getModulePassManager().run(module, passes)
    return module
