"""Running the compiler in a child process, and getting its object code back intact.

The code comes through a pipe, because there may be no folder that can be written. Other code in the
child, such as a `sitecustomize`, may print to the same pipe. So the object code stands between two
random markers, with a checksum.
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


def sealed(code: bytes, key: str) -> bytes:
    """The code, after a checksum of both it and the key."""
    return hashlib.sha256(key.encode() + code).digest() + code


def unsealed(content: bytes, key: str) -> bytes | None:
    """The code that was sealed with this key, or None if the content is anything else."""
    code = content[_DIGEST_BYTES:]
    return code if sealed(code, key) == content else None


def send_to_parent(code: bytes) -> None:
    """In the child: write the code to standard output, between the markers that it was given."""
    marker = sys.argv[-1]
    with open(1, "wb", closefd=False) as pipe:  # `sys.stdout` may have been replaced
        pipe.write(marker.encode() + sealed(code, marker) + marker.encode())


def compile_in_child() -> bytes:
    """The kernel's object code. If the wait is interrupted, the child is ended too."""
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
    code = unsealed(parts[1], marker) if len(parts) == 3 else None
    if code is None:
        said = errors.decode(errors="replace")[-2000:].strip()
        raise compile_error(said or f"it gave no object code, and exit code {child.returncode}")
    return code


def compile_error(reason: str) -> NoAnswerError:
    """The error for a compile that failed."""
    return NoAnswerError(
        "the simulator could not be compiled. NUMBA_DISABLE_JIT=1 runs it without compiling,"
        f" slowly. The compiler failed with: {reason}"
    )


def _environment() -> dict[str, str]:
    """Without the user's numba settings: they would change code that every later run loads."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    path = os.pathsep.join([str(Path(__file__).parents[3]), *filter(None, sys.path)])
    return {**kept, "NUMBA_OPT": "0", "PYTHONPATH": path}


def _communicate(child: "subprocess.Popen[bytes]") -> tuple[bytes, bytes]:
    while True:
        with contextlib.suppress(subprocess.TimeoutExpired):
            return child.communicate(timeout=_POLL_SECONDS)
        stop_if_cancelled()
