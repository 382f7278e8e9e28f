"""Opening a file or standard input: decompression, decoding and detection of the format."""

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
from qcli.tables.reading_report import ReadingReport
from qcli.text.decoding import decode_with_encoding

_UNSUPPORTED_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file. Save it as xlsx or CSV",
    b"%PDF": "a PDF file. Export the log as CSV",
    b"\xfd7zXZ": "compressed with xz. Decompress it first",
    b"BZh9": "compressed with bzip2. Decompress it first",
    b"\x28\xb5\x2f\xfd": "compressed with zstd. Decompress it first",
    b"SQLite format": "a database. Export the table as CSV",
}


def open_sheet(path: Path | None, user_columns: frozenset[str], report: ReadingReport) -> Sheet:
    """Open a file, or standard input if `path` is None. Its content decides the format.

    `user_columns` has the keys of the column names that the user gave, which help to find the
    header.
    """
    data = _read_bytes(path, report)
    if data.startswith(b"\x1f\x8b"):
        try:
            data = _read_within_limit(gzip.GzipFile(fileobj=io.BytesIO(data)), report)
        except (OSError, EOFError, zlib.error):
            raise report.error("is a damaged or incomplete gzip file. Copy it again") from None
    if data.startswith(b"PK\x03\x04"):
        return records.read_workbook(data, user_columns, report)
    if data.startswith(b"PAR1"):
        return records.read_parquet(data, report)
    for signature, kind in _UNSUPPORTED_FORMATS.items():
        if data.startswith(signature):
            raise report.error(f"is {kind}")
    data = _as_utf8(data, report)
    if re.match(rb"\s*\[\s*\{", data[:2000]):
        return records.read_json_array(data, report)
    _check_line_limits(data, report)
    if re.search(rb'^[ \t]*\{[ \t]*"[^"\n]*"[ \t]*:', data[:2000], re.MULTILINE):
        return records.read_json_lines(data, report)
    return read_text(data, user_columns, report)


def _read_bytes(path: Path | None, report: ReadingReport) -> bytes:
    try:
        if path is None:
            return _read_within_limit(sys.stdin.buffer, report)
        with path.open("rb") as stream:
            return _read_within_limit(stream, report)
    except FileNotFoundError:
        raise report.error("there is no such file. Check its name and folder") from None
    except IsADirectoryError:
        raise report.error("is a folder. Give the path of the log file") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise report.error(f"cannot be read: {reason}") from None


def _read_within_limit(stream: IO[bytes] | gzip.GzipFile, report: ReadingReport) -> bytes:
    content = io.BytesIO()
    while piece := stream.read(1 << 22):
        content.write(piece)
        if content.tell() > limits.BYTES:
            raise report.error(
                f"holds over {limits.BYTES // 10**6} MB, which is the limit. "
                "Export a shorter period, or fewer columns"
            )
    return content.getvalue()


def _as_utf8(data: bytes, report: ReadingReport) -> bytes:
    """Convert to UTF-8 with Unix line endings and without NUL, which later separates cells."""
    if (
        b"\0" in data
        and data.count(b"\0") < len(data) / 10
        and not data.startswith((b"\xff\xfe", b"\xfe\xff"))
    ):
        data = data.replace(b"\0", b"")  # padding, as fixed-width exports leave
    if not data.isascii() or b"\0" in data:
        text, code_page = decode_with_encoding(data, report.file)
        data = text.encode(errors="replace")
        if code_page:
            report.notes.append(
                f"The log is not UTF-8, and was read as {code_page}. "
                "If names look wrong, save it as UTF-8."
            )
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data


def _check_line_limits(data: bytes, report: ReadingReport) -> None:
    """Raise an input error if there are too many lines, or if one is too long."""
    if data.count(b"\n") > limits.ROWS + limits.HEADER_LINE:
        raise records.too_many_rows(report)
    start = 0
    while start + limits.LINE_BYTES < len(data):
        end = data.rfind(b"\n", start, start + limits.LINE_BYTES + 1)
        if end < 0:
            raise report.error(
                f"this line is over {limits.LINE_BYTES // 10**6} MB long, which is the limit. "
                "A log has one short line for each task",
                data.count(b"\n", 0, start) + 1,
            )
        start = end + 1
