"""Generated loops as machine code, which numba compiles and the user's cache folder keeps.

The text that runs is always the text that was just generated. The cache holds numba's output, in
a folder named after all that went into it, with a checksum. Whatever is wrong with that folder,
the loop is simply compiled again.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import hashlib
import inspect
import os
import sys
import threading
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from dbnkit.atomic import replacing
from dbnkit.compiler.codegen import arithmetic
from dbnkit.compiler.text import execute

Argument = np.ndarray | int

_LOOPS: dict[str, Callable[..., None]] = {}
_POINTER = (ctypes.c_char * 0).from_buffer  # which refuses an array that is not contiguous
_LOCK = threading.Lock()


def run(source: str, *arguments: Argument, reorder: bool = False) -> None:
    """Call the `loop` that `source` defines, without the GIL. Arrays must be C-contiguous, and
    the loop sees them as flat. `reorder` lets it reorder sums."""
    if source not in _LOOPS:
        with _LOCK:
            _LOOPS[source] = _LOOPS.get(source) or _compile(source, arguments, reorder)
    _LOOPS[source](*arguments)


def interpreted(source: str) -> Callable[..., None]:
    """The same loop, left in Python. It is far slower, but checks every index."""
    loop = execute(source, dict(vars(arithmetic)))["loop"]
    return lambda *given: loop(*(a.reshape(-1) if isinstance(a, np.ndarray) else a for a in given))


def cache_folder() -> Path:
    from platformdirs import user_cache_path

    return Path(os.environ.get("DBNKIT_CACHE_DIR") or user_cache_path("dbnkit")) / "loops"


def _compile(source: str, arguments: tuple[Argument, ...], reorder: bool) -> Callable[..., None]:
    import numba

    if vars(numba.config)["DISABLE_JIT"]:
        return interpreted(source)
    kinds = [a.dtype.name if isinstance(a, np.ndarray) else None for a in arguments]
    key = hashlib.sha256(f"{source}{kinds}{reorder}{_environment()}".encode()).hexdigest()[:32]
    file = cache_folder() / key / "loop.py"
    # numba names its symbols after the module, and imports that when it reads its cache.
    module = sys.modules[f"dbnkit_loop_{key}"] = types.ModuleType(f"dbnkit_loop_{key}")
    namespace = vars(module)
    namespace |= {name: x for name, x in vars(arithmetic).items() if not name.startswith("__")}
    execute(source, namespace, str(file))
    options = _options(reorder)
    for name in {"step", "prepare"} & set(namespace):
        numba.extending.register_jitable(**options)(namespace[name])
    signature = numba.void(
        *(numba.types.CPointer(getattr(numba, kind)) if kind else numba.int64 for kind in kinds)
    )

    def build(cache: bool) -> Any:
        return numba.cfunc(signature, cache=cache, **options)(namespace["loop"])

    try:
        compiled = _through_cache(build, file, source)
    except Exception:  # a fault of the loop itself comes back on the second try
        compiled = build(False)
    prototype = ctypes.CFUNCTYPE(None, *(ctypes.c_void_p if k else ctypes.c_int64 for k in kinds))
    namespace["compiled"], function = compiled, prototype(compiled.address)
    return lambda *given: function(*[a if type(a) is int else _POINTER(a) for a in given])


def _options(reorder: bool) -> dict[str, Any]:
    """No exceptions and no allocation. Of numba's `fastmath`, only the reordering of sums is
    allowed: the rest assumes that nothing is infinite, and log 0 is."""
    fastmath = {"reassoc", "contract"} if reorder else False
    return {"error_model": "numpy", "_nrt": False, "fastmath": fastmath}


def _through_cache(build: Callable[[bool], Any], file: Path, source: str) -> Any:
    folder, seal = file.parent, file.with_name("checksum")

    def checksum() -> bytes:
        stored = b"".join(path.read_bytes() for path in sorted(folder.glob("*/*.nb?")))
        return hashlib.sha256(stored).digest()

    folder.mkdir(parents=True, exist_ok=True)
    if not (file.exists() and seal.exists() and seal.read_bytes() == checksum()):
        for path in folder.glob("*/*.nb?"):
            path.unlink(missing_ok=True)
        with replacing(file) as [temporary]:
            temporary.write_text(source, "utf-8")
    compiled = build(True)
    if not compiled.cache_hits:
        with contextlib.suppress(OSError), replacing(seal) as [temporary]:
            temporary.write_bytes(checksum())
    return compiled


@functools.cache
def _environment() -> str:
    """Teach numba the functions of `arithmetic`. Returns all that a loop's code depends on,
    beside its own text."""
    import numba
    from llvmlite.binding import get_host_cpu_features

    def offset(_: Any, pointer: Any, start: Any) -> Any:
        return pointer(pointer, start), lambda _, builder, __, given: builder.gep(
            given[0], given[1:]
        )

    advance: Any = numba.extending.intrinsic(offset)

    @numba.extending.overload(arithmetic.part, strict=False)
    def _(array: Any, start: Any, size: Any) -> Any:
        return lambda array, start, size: advance(array, start)

    for name, function in inspect.getmembers(arithmetic, inspect.isfunction):
        if function is not arithmetic.part:
            options = _options(reorder=name == "rescale_plain")
            numba.extending.register_jitable(forceinline=True, **options)(function)
    code = inspect.getsource(arithmetic) + inspect.getsource(sys.modules[__name__])
    return f"{code}{numba.__version__}{sys.version}{get_host_cpu_features().flatten()}"
