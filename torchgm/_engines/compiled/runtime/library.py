"""Machine code: each program is compiled once for each dtype, and kept on disk.

A program is a folder of `compiled/`, whose `main.py` has the routine `run`. Any of them may call
the routines in `square_root/`. Those in `unrolled/` are compiled for each set of sizes instead.
"""

import ctypes
import hashlib
import mmap
import os
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

import llvmlite
import llvmlite.binding as llvm
import numpy as np
import torch

from ...problem import Unavailable

_HERE = Path(__file__).parents[1]
_DIGEST_BYTES = hashlib.sha256().digest_size


class Kernel(NamedTuple):
    """The two forms of the kernel. Each takes the address of a `Schedule`, and frees the GIL."""

    along_rows: Callable[[int], None]  # one set of matrices, and a register along each row
    across_series: Callable[[int], None]  # each lane of a register has a series' own matrices
    real: np.dtype
    width: int  # reals in a register
    owner: llvm.ExecutionEngine  # of the code


_loaded: dict[tuple[torch.dtype, str], Kernel | str] = {}  # or why it cannot be
_lock = threading.Lock()


def _renew_lock() -> None:
    global _lock
    _lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


def _host() -> tuple[str, str]:
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot read the features of every CPU
        return llvm.get_host_cpu_name(), ""


def _register_bytes(features: str) -> int:
    present = features.split(",")
    widest = 64 if "+avx512f" in present else 32 if "+avx" in present else 16
    # Narrower registers let one machine test the code that another would run.
    return {"16": 16, "32": min(32, widest)}.get(os.environ.get("TORCHGM_SIMD_BYTES", ""), widest)


def _machine(cpu: str, features: str) -> llvm.TargetMachine:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    reloc = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(cpu, features, opt=2, reloc=reloc, jit=True)


def _folders() -> list[Path]:
    """Where the code may be kept, in order of choice."""
    if chosen := os.environ.get("TORCHGM_CACHE_DIR"):
        return [Path(chosen)]
    user = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return [_HERE / "__pycache__", *([Path(user, "torchgm")] if os.path.isabs(user) else [])]


def _file_name(program: str, dtype: str, *host: object) -> str:
    """It changes with every source that goes into the code, with the compiler and with the CPU."""
    digest = hashlib.sha256(repr((llvmlite.__version__, llvm.get_process_triple(), host)).encode())
    folders = (_HERE / name for name in ("toolchain", "square_root", program))
    sources = {path for folder in folders for path in folder.glob("*.py")}
    for path in [_HERE / "runtime" / "call.py", *sorted(sources)]:
        digest.update(path.read_bytes())
    return f"{program}-{dtype}-{digest.hexdigest()[:24]}.bin"


def _read(name: str) -> bytes | None:
    for folder in _folders():
        with suppress(OSError):
            stored = (folder / name).read_bytes()
            checksum, code = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
            if hashlib.sha256(code).digest() == checksum:
                return code
    return None


def _write(name: str, code: bytes) -> bool:
    for folder in _folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=folder) as draft:
                Path(draft, name).write_bytes(hashlib.sha256(code).digest() + code)
                Path(draft, name).replace(folder / name)
            return True
    return False


def say(message: str) -> None:
    """On standard error."""
    print(f"torchgm: {message}", file=sys.stderr, flush=True)


def _may_execute() -> bool:
    """Whether this process may run memory that it wrote. If not, LLVM's code would crash it."""
    if os.name != "posix":
        return True
    with mmap.mmap(-1, mmap.PAGESIZE, mmap.MAP_PRIVATE) as page:
        address = ctypes.c_void_p(ctypes.addressof(ctypes.c_char.from_buffer(page)))
        size, rights = ctypes.c_size_t(len(page)), mmap.PROT_READ | mmap.PROT_EXEC
        return ctypes.CDLL(None).mprotect(address, size, rights) == 0


def machine_code(
    program: str,
    dtype: torch.dtype,
    build: Callable[[int, llvm.TargetMachine], bytes],
    *sizes: object,
) -> tuple[llvm.ExecutionEngine, int]:
    """The loaded code, and the reals in its registers. `build` makes it unless it is on disk."""
    if not _may_execute():
        raise PermissionError("this process may not make memory executable")
    (cpu, features), real = _host(), str(dtype).removeprefix("torch.")
    width, machine = _register_bytes(features) // dtype.itemsize, _machine(cpu, features)
    name = _file_name(program, real, cpu, features, width, *sizes)
    code = _read(name)
    if code is None:
        code = build(width, machine)
        if not _write(name, code):
            say("no folder can keep the kernel for the next run; set TORCHGM_CACHE_DIR to one")

    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine, width


def _compile(program: str, dtype: str, width: int, machine: llvm.TargetMachine) -> bytes:
    from ..toolchain.build import build

    run = import_module(f"..{program}.main", __package__).run
    say(f"compiling the {dtype} {program} kernel, once; this takes up to half a minute")
    return build(run, dtype, width, {"along_rows": 1, "across_series": width}, machine)


def _load(dtype: torch.dtype, program: str) -> Kernel:
    real = str(dtype).removeprefix("torch.")
    engine, width = machine_code(program, dtype, partial(_compile, program, real))
    function = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
    along_rows, across_series = (
        function(engine.get_function_address(x)) for x in Kernel._fields[:2]
    )
    return Kernel(along_rows, across_series, np.dtype(real), width, engine)


def kernel(dtype: torch.dtype, program: str = "square_root") -> Kernel:
    """A program for float32 or float64. One that fails to load is not tried again."""
    key = dtype, program
    if key not in _loaded:
        with _lock:
            try:
                _loaded[key] = _loaded.get(key) or _load(dtype, program)
            except Exception as error:  # another numba can fail in any way
                _loaded[key] = f"its code does not load ({type(error).__name__}: {error})"
    if isinstance(found := _loaded[key], str):
        raise Unavailable(found)
    return found
