"""Machine code by the content of its source: in this process, on disk, or freshly compiled.

The cache holds plain object code, so a warm start needs LLVM's loader but not Numba.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import hashlib
import os
import threading
from importlib import metadata
from pathlib import Path
from typing import Any

from ecosim.files import replacing

_ENTRY = "ecosim_kernel"
_PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_int64] * 5)
# LLVM is not made for use by several threads at once.
_lock = threading.Lock()
# Each function is kept with the loader that owns its memory.
_loaded: dict[str, tuple[Any, Any]] = {}


def machine_code(source: str) -> Any:
    """The function `kernel` of this source. A call to it releases the interpreter's lock."""
    with _lock:
        if source not in _loaded:
            key = hashlib.sha256((_toolchain() + source).encode()).hexdigest()
            _loaded[source] = _load(_read(key) or _write(key, _compile(source)))
        return _loaded[source][0]


def _folder() -> Path:
    if chosen := os.environ.get("ECOSIM_CACHE"):
        return Path(chosen)
    base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    return (Path(base) if base else Path.home() / ".cache") / "ecosim"


def _seal(key: str, code: bytes) -> bytes:
    return hashlib.sha256(key.encode() + code).digest()


def _read(key: str) -> bytes | None:
    try:
        content = (_folder() / f"{key}.kernel").read_bytes()
    except (OSError, RuntimeError):
        return None
    return content[32:] if content[:32] == _seal(key, content[32:]) else None


def _write(key: str, code: bytes) -> bytes:
    with contextlib.suppress(OSError, RuntimeError):
        _folder().mkdir(mode=0o700, parents=True, exist_ok=True)
        with replacing(_folder() / f"{key}.kernel") as file:
            file.write(_seal(key, code) + code)
    return code


def _compile(source: str) -> bytes:
    from llvmlite import binding

    from ecosim.engine.native.library import translate

    text, entry = translate(source)
    module, machine = binding.parse_assembly(text, binding.create_context()), _machine()
    for value in (*module.functions, *module.global_variables):
        if value.name == entry:
            value.name = _ENTRY
        elif not value.is_declaration:
            value.linkage = "internal"
    passes = binding.create_pass_builder(machine, binding.create_pipeline_tuning_options(2))
    passes.getModulePassManager().run(module, passes)
    return bytes(machine.emit_object(module))


def _load(code: bytes) -> tuple[Any, Any]:
    from llvmlite import binding

    empty = binding.parse_assembly("", binding.create_context())
    loader = binding.create_mcjit_compiler(empty, _machine())
    loader.add_object_file(binding.ObjectFileRef.from_data(code))
    loader.finalize_object()
    return _PROTOTYPE(loader.get_function_address(_ENTRY)), loader


def _machine() -> Any:
    from llvmlite import binding

    from ecosim.engine.native.processor import FEATURES, NAME

    target = binding.Target.from_triple(binding.get_process_triple())
    return target.create_target_machine(NAME, FEATURES, opt=3, codemodel="jitdefault", jit=True)


@functools.cache
def _toolchain() -> str:
    """All but the source that decides what the code will be."""
    from llvmlite import binding

    from ecosim.engine.native.processor import FEATURES, NAME

    own = [path.read_text("utf-8") for path in sorted(Path(__file__).parent.glob("*.py"))]
    versions = map(metadata.version, ("numba", "llvmlite"))
    return "\n".join([*own, *versions, binding.get_process_triple(), NAME, FEATURES])
