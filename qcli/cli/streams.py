"""Standard output and standard error, made safe against closed pipes, full disks and encodings."""

import codecs
import contextlib
import io
import os
import sys
from typing import Any, TextIO

from qcli.files import is_closed_pipe


class GuardedStream:
    """A text stream that records its first failed write in `error`, and discards all that follows.

    Typer and rich write to the standard streams too. Left to themselves, they turn a failed write
    into a traceback or into exit code 1, which a script would take for a standard that fails.
    """

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._failed = False
        self.error: OSError | None = None  # stays None if the reader has gone, as `head` does

    def write(self, text: str) -> int:
        if not self._failed:
            try:
                self._stream.write(text)
                self._stream.flush()
            except OSError as error:
                self._fail(error)
        return len(text)

    def flush(self) -> None:
        """Do nothing, because every write is flushed."""

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def _fail(self, error: OSError) -> None:
        self._failed = True
        if not is_closed_pipe(error, self._stream):
            self.error = error
        # Python flushes the stream again as it exits, and a second failure would give exit 120.
        with contextlib.suppress(OSError, ValueError, AttributeError):
            _point_at_null_device(self._stream.fileno(), os.O_WRONLY)


def prepare_standard_streams() -> None:
    """Give this process a standard output and error that report every failed write."""
    codecs.register_error(_FALLBACK, _ascii_fallback)
    # A closed output is opened read-only, so that writing to it fails. A closed error stream is
    # opened too, or else the next file that we open would get its descriptor.
    sys.stdout = _prepared(sys.stdout, 1, os.O_RDONLY)
    sys.stderr = _prepared(sys.stderr, 2, os.O_WRONLY)


def _prepared(stream: TextIO | None, descriptor: int, mode_if_closed: int) -> TextIO:
    if stream is None:
        _point_at_null_device(descriptor, mode_if_closed)
        stream = open(descriptor, "w", closefd=False)  # noqa: SIM115
    if not isinstance(stream, io.TextIOWrapper):
        return stream
    if isinstance(stream.buffer, io.FileIO):
        # Under PYTHONUNBUFFERED, the rest of a write that is cut short is lost without an error.
        stream = io.TextIOWrapper(open(descriptor, "wb", closefd=False), stream.encoding)  # noqa: SIM115
    stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors=_FALLBACK)
    return stream


def _point_at_null_device(descriptor: int, mode: int) -> None:
    null = os.open(os.devnull, mode)
    if null == descriptor:
        os.set_inheritable(null, True)
    else:
        os.dup2(null, descriptor)
        os.close(null)


_FALLBACK = "qcli-ascii-fallback"


def _ascii_fallback(error: UnicodeError) -> tuple[str, int]:
    from qcli.render.symbols import ascii_form

    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(ascii_form, error.object[error.start : error.end])), error.end
