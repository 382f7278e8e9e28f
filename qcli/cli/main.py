"""The entry point of the process. It imports little, so that Ctrl-C is handled from the start."""

import gc
import os
import signal
import sys

_INTERRUPTED = 130


def main() -> None:
    """Run the command line of this process, and exit with its code."""
    # Our matrices are small: BLAS threads would cost start-up time and fight the simulator's.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")  # spares a search of all packages
    gc.set_threshold(100_000)  # a model is many small objects with no cycles among them
    try:
        from qcli.cli.streams import prepare_standard_streams

        prepare_standard_streams()
        code = run(sys.argv[1:])
        signal.signal(signal.SIGINT, signal.SIG_IGN)
    except KeyboardInterrupt:
        code = _INTERRUPTED
    if code == _INTERRUPTED:
        # A normal exit would wait for a thread that is inside a long library call. All output is
        # flushed as it is written, and the command has ended its child processes and jobs.
        os._exit(code)
    gc.freeze()  # spares the last collection, which would only delay the exit
    sys.exit(code)


def run(arguments: list[str]) -> int:
    """Run one command line and return its exit code."""
    from qcli.cli import app

    return app.run(arguments)
