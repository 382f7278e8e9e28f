"""From a file of any kind to its header and its rows of text."""

import gzip
import io
import re
import sys
import zlib
from pathlib import Path
from typing import IO

from qcli.tables import limits
from qcli.tables.formats import records
from qcli.tables.formats.delimited import read_text
from qcli.tables.formats.sheet import Sheet
from qcli.tables.reading_report import Ledger
from qcli.text.decoding import decode_with_encoding

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file. Save it as xlsx or CSV",
    b"%PDF": "a PDF file. Export the log as CSV",
    b"\xfd7zXZ": "packed with xz. Unpack it first",
    b"BZh9": "packed with bzip2. Unpack it first",
    b"\x28\xb5\x2f\xfd": "packed with zstd. Unpack it first",
    b"SQLite format": "a database. Export the table as CSV",
}


def open_sheet(path: Path | None, named: frozenset[str], ledger: Ledger) -> Sheet:
    """The content decides the format, not the name. `named` are column names that the user gave."""
    data = _load(path, ledger)
    if data.startswith(b"\x1f\x8b"):
        try:
            data = _bounded(gzip.GzipFile(fileobj=io.BytesIO(data)), ledger)
        except (OSError, EOFError, zlib.error):
            raise ledger.refusal("is a damaged or incomplete gzip file. Copy it again") from None
    if data.startswith(b"PK\x03\x04"):
        return records.read_workbook(data, named, ledger)
    if data.startswith(b"PAR1"):
        return records.read_parquet(data, ledger)
    for mark, kind in _OTHER_FORMATS.items():
        if data.startswith(mark):
            raise ledger.refusal(f"is {kind}")
    data = _as_utf8(data, ledger)
    if re.match(rb"\s*\[\s*\{", data[:2000]):
        return records.read_json_array(data, ledger)
    _check_lines(data, ledger)
    if re.search(rb'^[ \t]*\{[ \t]*"[^"\n]*"[ \t]*:', data[:2000], re.MULTILINE):
        return records.read_json_lines(data, ledger)
    return read_text(data, named, ledger)


def _load(path: Path | None, ledger: Ledger) -> bytes:
    try:
        if path is None:
            return _bounded(sys.stdin.buffer, ledger)
        with path.open("rb") as stream:
            return _bounded(stream, ledger)
    except FileNotFoundError:
        raise ledger.refusal("there is no such file. Check its name and folder") from None
    except IsADirectoryError:
        raise ledger.refusal("is a folder. Name the log in it") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise ledger.refusal(f"cannot be read: {reason}") from None


def _bounded(stream: IO[bytes] | gzip.GzipFile, ledger: Ledger) -> bytes:
    content = io.BytesIO()
    while piece := stream.read(1 << 22):
        content.write(piece)
        if content.tell() > limits.BYTES:
            raise ledger.refusal(
                f"holds over {limits.BYTES // 10**6} MB, which is the limit. "
                "Export a shorter time, or fewer columns"
            )
    return content.getvalue()


def _as_utf8(data: bytes, ledger: Ledger) -> bytes:
    """UTF-8 with Unix line ends and no NUL, which later separates the cells of a column."""
    if (
        b"\0" in data
        and data.count(b"\0") < len(data) / 10
        and not data.startswith((b"\xff\xfe", b"\xfe\xff"))
    ):
        data = data.replace(b"\0", b"")  # padding, as fixed-width exports leave
    if not data.isascii() or b"\0" in data:
        text, code_page = decode_with_encoding(data, ledger.file)
        data = text.encode(errors="replace")
        if code_page:
            ledger.notes.append(
                f"The log is not UTF-8, and was read as {code_page}. "
                "If names look wrong, save it as UTF-8."
            )
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data


def _check_lines(data: bytes, ledger: Ledger) -> None:
    if data.count(b"\n") > limits.ROWS + limits.HEADER_LINE:
        raise records.too_many_rows(ledger)
    start = 0
    while start + limits.LINE_BYTES < len(data):
        end = data.rfind(b"\n", start, start + limits.LINE_BYTES + 1)
        if end < 0:
            raise ledger.refusal(
                f"this line is over {limits.LINE_BYTES // 10**6} MB long, which is the limit. "
                "A log has one short line for each task",
                data.count(b"\n", 0, start) + 1,
            )
        start = end + 1
