"""Checks which qcli a scheduler or worker has, before that process imports any of it.

The client sends this file as text, so it must import nothing from qcli at the top level.
"""

import hashlib
import importlib.util
import pickle
import sys
from pathlib import Path

# An attribute of `sys`, which outlives this code: the digest of the qcli that the process imports.
_REMEMBERED = "_qcli_source_digest"


def source_digest(package: Path) -> str:
    """A hash of the names and contents of a package's Python files, whatever their line ends."""
    digest = hashlib.sha256()
    files = {path.relative_to(package).as_posix(): path for path in package.rglob("*.py")}
    for name in sorted(files):
        digest.update(b"%b\0%b\0" % (name.encode(), files[name].read_bytes().replace(b"\r", b"")))
    return digest.hexdigest()


def mismatch(expected: str) -> str | None:
    """How this process's qcli differs from the one with the `expected` digest, if it does."""
    importlib.invalidate_caches()
    spec = importlib.util.find_spec("qcli")
    if spec is None or spec.origin is None:
        return "qcli is not installed"
    package = Path(spec.origin).parent
    if source_digest(package) != expected:
        return "qcli has different code"
    if "qcli" in sys.modules and not _was_imported_as_it_is(package, expected):
        return "an earlier qcli is still loaded"
    setattr(sys, _REMEMBERED, expected)
    return None


def _was_imported_as_it_is(package: Path, digest: str) -> bool:
    """A process keeps the modules that it has imported, even after their files are upgraded."""
    if hasattr(sys, _REMEMBERED):
        return bool(getattr(sys, _REMEMBERED) == digest)
    psutil = importlib.import_module("psutil")  # Dask requires it; qcli does not

    changed = max(path.stat().st_mtime for path in package.rglob("*.py"))
    return bool(changed <= psutil.Process().create_time() + 1)  # the start is known to a second


def run(expected: str, call: bytes) -> bytes | tuple[str, str]:
    """The pickled outcome of a pickled call, or this worker's address and why it must not run it.

    Every job starts here, because a worker may have joined after the cluster was checked.
    """
    from distributed import get_worker

    if getattr(sys, _REMEMBERED, None) != expected and (reason := mismatch(expected)):
        return get_worker().address, reason
    try:
        from qcli.cluster.worker import run_job

        return run_job(*pickle.loads(call))
    except ImportError as error:
        return get_worker().address, f"qcli cannot import {error.name}"
