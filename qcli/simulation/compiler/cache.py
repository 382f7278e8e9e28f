"""Loading the compiled kernel from a cache on disk. A cache hit does not import numba."""

import contextlib
import ctypes
import hashlib
import os
import threading
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from qcli.simulation.compiler.child import compile_error, compile_in_child, verified, with_checksum
from qcli.simulation.kernel.variants import VARIANTS
from qcli.simulation.kernel.world import World
from qcli.simulation.settings import Progress

_PACKAGE = Path(__file__).parent.parent
_ENTRY = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)

Kernel = Callable[[World], int]
_loaded: dict[str, Kernel] = {}
_loading = threading.Lock()


def kernel(variant: str, progress: Progress | None = None) -> Kernel:
    """Return a compiled variant of `kernel.loop.advance`, which runs without the GIL.

    If NUMBA_DISABLE_JIT is set, return the Python function instead.
    """
    if os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0"):
        from qcli.simulation.kernel.loop import advance

        return advance
    with _loading:
        if not _loaded:
            _loaded.update(load(progress))
    return _loaded[variant]


def load(progress: Progress | None = None) -> dict[str, Kernel]:
    """Load all variants from the first valid cache file, or compile and cache them."""
    key = _fingerprint()
    files = [folder / f"kernel-{key}.bin" for folder in _folders()]
    for file in files:
        with contextlib.suppress(OSError):
            code = verified(file.read_bytes(), key)
            if code and (kernels := _link(code)):
                return kernels
    if progress:
        progress("Compiling the simulator, for this first run only (about 20 s)", None)
    code = compile_in_child()
    kernels = _link(code)  # before it is saved, so that bad code cannot reach a later run
    if kernels is None:
        raise compile_error("its object code cannot be linked")
    for file in files:
        with contextlib.suppress(OSError):
            _write(file, with_checksum(code, key))
            break
    return kernels


def target_machine() -> Any:
    """Return the LLVM target machine for this processor."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    # These are the options that numba uses for its own JIT code.
    reloc = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")
    options = {"reloc": reloc, "codemodel": "jitdefault", "jit": True}
    return target.create_target_machine(features=_features(), opt=3, **options)


def _features() -> str:
    """Return the processor features to compile for. None of them changes a result."""
    if not llvm.get_process_triple().startswith("x86_64"):
        return ""
    found = llvm.get_host_cpu_features()
    return ",".join(f"+{name}" for name in ("avx2", "bmi", "bmi2") if found.get(name))


def _fingerprint() -> str:
    """Return the cache key: a hash of the sources, the llvmlite version and the processor."""
    machine = f"{llvmlite.__version__} {llvm.get_process_triple()} {_features()}"
    digest = hashlib.sha256(machine.encode())
    for source in sorted([*_PACKAGE.glob("kernel/*.py"), *_PACKAGE.glob("compiler/*.py")]):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:20]


def _folders() -> Iterator[Path]:
    """Yield the cache folders, in order of preference."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen) / "qcli"
    else:
        yield _PACKAGE / "kernel" / "__pycache__"
    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    folder = Path(home or os.path.expanduser("~/.cache"))
    if folder.is_absolute():
        yield folder / "qcli"


def _write(target: Path, content: bytes) -> None:
    """Write a file atomically, because two first runs may write the same content at once."""
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = target.with_suffix(f".{os.urandom(6).hex()}")
    try:
        scratch.write_bytes(content)
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def _link(code: bytes) -> dict[str, Kernel] | None:
    """Return the entry point of each variant, or None if the code is not a complete kernel."""
    object_file = llvm.ObjectFileRef.from_data(code)
    if not object_file:  # LLVM would crash on it
        object_file.detach()
        return None
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
    engine.add_object_file(object_file)
    engine.finalize_object()
    entries = {variant: engine.get_function_address(f"advance_{variant}") for variant in VARIANTS}
    if not all(entries.values()):
        return None
    return {variant: partial(_call, engine, _ENTRY(entry)) for variant, entry in entries.items()}


def _call(_owner_of_the_code: object, function: Any, world: World) -> int:
    """Call an entry point. The first argument keeps the engine, and so the code, alive."""
    return int(function(ctypes.byref(world)))
