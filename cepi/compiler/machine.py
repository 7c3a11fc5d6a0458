"""From LLVM text to machine code for this processor, with a cache."""

from __future__ import annotations

import functools
import os
import platform
import threading
from typing import Any, NamedTuple

import llvmlite.binding as llvm

from cepi.errors import ModelError


class Variant(NamedTuple):
    """An instruction set, for which both the kernels and the generated code are built."""

    name: str
    width: int  # Doubles in a vector.
    cpu: str
    needs: tuple[str, ...]


_X86 = platform.machine().lower() in {"x86_64", "amd64"}
_VARIANTS = (
    Variant("avx512", 8, "x86-64-v4", ("avx512f", "avx512dq", "avx512vl", "avx512bw", "avx512cd", "fma")),
    Variant("avx2", 4, "x86-64-v3", ("avx2", "fma", "bmi2")),
    Variant("plain", 2, "x86-64" if _X86 else "generic", ()),
)
_lock = threading.Lock()


@functools.cache
def available_variants() -> dict[str, Variant]:
    """The variants that this processor can run, widest first."""
    features = llvm.get_host_cpu_features() if _X86 else {}
    return {variant.name: variant for variant in _VARIANTS if all(features.get(need) for need in variant.needs)}


def variant() -> Variant:
    """The widest variant, or the one that the environment variable CEPI_SIMD names."""
    choices = available_variants()
    name = os.environ.get("CEPI_SIMD") or next(iter(choices))
    if name not in choices:
        raise ModelError(f"CEPI_SIMD is {name!r}, but this processor runs only: {', '.join(choices)}.")
    return choices[name]


@functools.lru_cache(maxsize=256)
def machine_code(text: str, cpu: str, opt: int = 2) -> Any:
    """An engine that holds the compiled module. The code lives as long as the engine does."""
    with _lock:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        # The graph has already shared and hoisted what LLVM's passes would, so only the code generator runs.
        target = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(cpu=cpu, opt=opt, jit=True)
        module = llvm.parse_assembly(text)
        module.verify()
        engine = llvm.create_mcjit_compiler(module, target)
        engine.finalize_object()
        return engine
