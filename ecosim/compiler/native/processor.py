"""The processor that machine code is made for."""

from __future__ import annotations

import functools
import os
from dataclasses import dataclass


@dataclass(frozen=True)
class Processor:
    triple: str
    name: str
    features: str

    @property
    def width(self) -> int:
        """The patches that code works on at once: enough for two registers, which overlap."""
        return 16 if "+avx512f" in self.features else 8 if "+avx" in self.features else 4


@functools.cache
def processor() -> Processor:
    """This machine's. ECOSIM_VECTORS=avx2 leaves out AVX-512, for tests and benchmarks."""
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    binding.check_jit_execution()
    name = binding.get_host_cpu_name()
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    if os.environ.get("ECOSIM_VECTORS") == "avx2" and "+avx512f" in features:
        name, features = "x86-64-v3", "+avx,+avx2,+fma"
    return Processor(binding.get_process_triple(), name, features)
