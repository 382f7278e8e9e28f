"""Running the compiler in a child process, and receiving its object code intact.

The code comes through a pipe, because no folder may be writable. Other code in the child, such as a
`sitecustomize`, may print to the same pipe, so the object code is sent between two random markers,
with a checksum.
"""

import contextlib
import hashlib
import os
import subprocess
import sys
from pathlib import Path

from qcli.cluster.worker import stop_if_cancelled
from qcli.errors import NoAnswerError

_ARGUMENTS = ("-m", "qcli.simulation.compiler.build")
_DIGEST_BYTES = 32
_POLL_SECONDS = 0.2


def with_checksum(code: bytes, key: str) -> bytes:
    """Return the code, preceded by a checksum of the key and the code."""
    return hashlib.sha256(key.encode() + code).digest() + code


def verified(content: bytes, key: str) -> bytes | None:
    """Return the code from `with_checksum`, or None if the checksum does not match this key."""
    code = content[_DIGEST_BYTES:]
    return code if with_checksum(code, key) == content else None


def send_to_parent(code: bytes) -> None:
    """In the child: write the code to standard output, between the markers that it was given."""
    marker = sys.argv[-1]
    with open(1, "wb", closefd=False) as pipe:  # `sys.stdout` may have been replaced
        pipe.write(marker.encode() + with_checksum(code, marker) + marker.encode())


def compile_in_child() -> bytes:
    """Compile the kernel and return its object code. An interrupt also ends the child."""
    stop_if_cancelled()
    marker = os.urandom(16).hex()
    with subprocess.Popen(
        [sys.executable, "-P", *_ARGUMENTS, marker],
        env=_environment(),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    ) as child:
        try:
            output, errors = _communicate(child)
        finally:
            child.kill()
            child.wait()
    parts = output.split(marker.encode())
    code = verified(parts[1], marker) if len(parts) == 3 else None
    if code is None:
        stderr_tail = errors.decode(errors="replace")[-2000:].strip()
        raise compile_error(
            stderr_tail or f"it gave no object code, and exit code {child.returncode}"
        )
    return code


def compile_error(reason: str) -> NoAnswerError:
    """Return the error to raise when compilation fails."""
    return NoAnswerError(
        "the simulator could not be compiled. NUMBA_DISABLE_JIT=1 runs it without compiling,"
        f" slowly. The compiler failed with: {reason}"
    )


def _environment() -> dict[str, str]:
    """Return the child's environment, without numba settings that would alter the cached code."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    path = os.pathsep.join([str(Path(__file__).parents[3]), *filter(None, sys.path)])
    return {**kept, "NUMBA_OPT": "0", "PYTHONPATH": path}


def _communicate(child: "subprocess.Popen[bytes]") -> tuple[bytes, bytes]:
    """Wait for the child's output, checking regularly whether a cluster job was cancelled."""
    while True:
        with contextlib.suppress(subprocess.TimeoutExpired):
            return child.communicate(timeout=_POLL_SECONDS)
        stop_if_cancelled()
