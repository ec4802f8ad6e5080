"""The processor that kernels are compiled for."""

from __future__ import annotations

from llvmlite import binding

binding.initialize_native_target()
binding.initialize_native_asmprinter()

NAME: str = binding.get_host_cpu_name()
try:
    FEATURES: str = binding.get_host_cpu_features().flatten()
except RuntimeError:
    FEATURES = ""

#: Whether masks have registers of their own, and cost nothing in a load or a store.
CHEAP_MASKS = "+avx512f" in FEATURES
#: Patches that one instruction works on.
WIDTH = 8 if CHEAP_MASKS else 4
