"""Writing files whole or not at all, and never over an input."""

import errno
import os
import re
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import IO, Any, BinaryIO

from qcli.errors import InputError, Problem, printable

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_DESCRIPTOR_PATH = re.compile(r"/(?:dev|proc/self)/fd/(\d+)")


def check_target(target: Path, inputs: Iterable[Path | None] = ()) -> None:
    """Refuse a target that cannot or must not be written, before any work is spent on it."""
    reason = None
    if os.path.isdir(target):
        reason = "is a folder. Name a file in it"
    elif not os.path.isdir(target.parent):
        reason = "its folder does not exist. Create it, or name another"
    elif os.path.isfile(target) and any(p and p.exists() and target.samefile(p) for p in inputs):
        reason = "is the input, and would be lost. Name another file"
    if reason:
        raise InputError(Problem(reason, file=str(target)))


@contextmanager
def open_output(target: Path) -> Iterator[BinaryIO]:
    """Open a file for writing. A failed write raises `InputError`.

    A regular file is replaced only when the block ends without an error, and keeps its mode.
    A pipe, a device or an open descriptor such as /dev/stdout is written in place.
    """
    check_target(target)
    try:
        descriptor = _open_descriptor_of(target)
        if descriptor is not None:
            opened = _streaming(os.dup(descriptor))
        elif os.path.exists(target) and not os.path.isfile(target):
            opened = _streaming(target)
        else:
            opened = _replacing(Path(os.path.realpath(target)))
        with opened as file:
            yield file
    except OSError as error:
        raise write_error(error, str(target)) from None


def write_text(target: Path, text: str) -> None:
    """Write text as UTF-8, by the rules of `open_output`."""
    with open_output(target) as file:
        file.write(text.encode())


def write_error(error: OSError, name: str) -> InputError:
    """The error to report when output cannot be written whole."""
    return InputError(Problem(f"cannot be written: {error.strerror or error}", file=name))


def is_closed_pipe(error: OSError, stream: IO[Any]) -> bool:
    """Whether a write failed because the reader has gone. Windows reports that as EINVAL."""
    if error.errno != errno.EINVAL:
        return isinstance(error, BrokenPipeError)
    try:
        return not stat.S_ISREG(os.fstat(stream.fileno()).st_mode)
    except (OSError, ValueError, AttributeError):
        return True


def _open_descriptor_of(target: Path) -> int | None:
    """The descriptor by which this process already has the file open, if it does.

    Opening such a file again would truncate it, though the shell may have opened it with `>>`.
    """
    named = _DESCRIPTOR_PATH.fullmatch(os.path.abspath(target))
    for descriptor in [int(named[1])] if named else [1, 2]:
        with suppress(OSError, OverflowError):
            status = os.stat(target)
            if status.st_ino and os.path.samestat(status, os.fstat(descriptor)):
                return descriptor
    return None


@contextmanager
def _streaming(target: Path | int) -> Iterator[BinaryIO]:
    file = open(target, "wb")  # noqa: SIM115
    try:
        yield file
        file.flush()
    except OSError as error:
        if not is_closed_pipe(error, file):
            raise
    finally:
        with suppress(OSError):  # closing repeats a flush that has failed
            file.close()


@contextmanager
def _replacing(target: Path) -> Iterator[BinaryIO]:
    scratch = target.with_name(f".qcli-{os.urandom(6).hex()}{target.suffix}")
    try:
        with scratch.open("xb") as file:
            if target.exists():  # before any content, which may be private
                _copy_owner_and_mode(target, scratch)
            yield file
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def _copy_owner_and_mode(source: Path, target: Path) -> None:
    status = source.stat()
    # Only root may change an owner, and some file systems have neither owners nor modes.
    for owner in (-1, status.st_uid):
        with suppress(OSError, AttributeError):
            os.chown(target, owner, status.st_gid)
    with suppress(OSError):
        target.chmod(stat.S_IMODE(status.st_mode))


@lru_cache(maxsize=4096)
def csv_text(text: str) -> str:
    """A CSV cell that a spreadsheet shows as text and does not run as a formula."""
    return printable(f"'{text}" if text.startswith(_FORMULA_STARTS) else text)
