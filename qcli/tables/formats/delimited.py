"""Reading delimited text: detecting the separator and the header, and splitting the rows."""

import _csv
import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import islice

import numpy as np

from qcli.tables import limits
from qcli.tables.formats import aligned
from qcli.tables.formats.sheet import (
    CHUNK_ROWS,
    RowChunk,
    Sheet,
    TextRows,
    find_header,
    line_range,
    sheet_with_header,
)
from qcli.tables.reading_report import ReadingReport

_SEPARATORS = {"\t": "tab", ";": "semicolon", ",": "comma", "|": "bar"}
_SAMPLE_LINES = limits.HEADER_LINE + 50


def read_text(data: bytes, user_columns: frozenset[str], report: ReadingReport) -> Sheet:
    """Read text that is delimited, aligned with spaces, or a single column."""
    sample = list(islice(_text_stream(io.BytesIO(data)), _SAMPLE_LINES))
    separator, header_at = _best_separator(sample, user_columns)
    if separator:
        kind = f"{_SEPARATORS[separator]}-separated text"
        chunks = _csv_chunks(data, separator, report)
        return sheet_with_header(kind, chunks, header_at, report, comma_is_decimal=separator == ";")
    split_rows = [aligned.split_words(line) for line in sample]
    header_at = find_header(split_rows, user_columns)[0]
    body = [row for row in split_rows[0 if header_at is None else header_at + 1 :] if row]
    if sum(len(row) > 1 for row in body) <= len(body) / 2:
        single_cells = [_whole_line(line) for line in sample]
        return sheet_with_header(
            "one column",
            _split_chunks(data, _whole_line),
            find_header(single_cells, user_columns)[0],
            report,
        )
    split = aligned.splitter(islice(_text_stream(io.BytesIO(data)), header_at or 0, None))
    chunks = _split_chunks(data, split)
    return sheet_with_header(
        "space-aligned text", chunks, header_at, report, full_rows=split is aligned.split_words
    )


def _text_stream(raw: io.BytesIO) -> io.TextIOWrapper:
    return io.TextIOWrapper(raw, encoding="utf-8", newline="\n")


def _reader(lines: Iterable[str], separator: str) -> "_csv.Reader":
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _best_separator(
    sample: list[str], user_columns: frozenset[str]
) -> tuple[str | None, int | None]:
    """Return the separator that gives the most plausible table, and the index of its header row."""
    best: tuple[float, str | None, int | None] = (0.0, None, None)
    for separator in _SEPARATORS:
        rows = _sample_rows(sample, separator)
        header_at, score = find_header(rows, user_columns)
        body = [row for row in rows[0 if header_at is None else header_at + 1 :] if any(row)]
        share = (sum(len(row) > 1 for row in body) + 0.1) / (len(body) + 0.1)
        width = len(rows[header_at]) if header_at is not None else min(map(len, body), default=0)
        if width > 1 and share > 0.5 and score + share > best[0]:
            best = (score + share, separator, header_at)
    return best[1:]


def _sample_rows(sample: list[str], separator: str) -> TextRows:
    rows: TextRows = []
    with suppress(csv.Error):  # reported with its line when the file is read
        rows.extend(_reader(sample, separator))
    return rows


def _whole_line(line: str) -> list[str]:
    return [line.strip().strip('"')]


def _split_chunks(data: bytes, split: Callable[[str], list[str]]) -> Iterator[RowChunk]:
    """Yield chunks of rows, with each line split by the given function."""
    raw, first = io.BytesIO(data), 1
    stream = _text_stream(raw)
    while rows := list(map(split, islice(stream, CHUNK_ROWS))):
        yield RowChunk(rows, line_range(first, len(rows)), raw.tell() / len(data))
        first += len(rows)


def _csv_chunks(data: bytes, separator: str, report: ReadingReport) -> Iterator[RowChunk]:
    """Yield chunks of rows from the `csv` module, with the line on which each row starts."""
    raw = io.BytesIO(data)
    reader = _reader(_text_stream(raw), separator)
    while True:
        first = reader.line_num + 1
        rows: TextRows = []
        try:
            rows.extend(islice(reader, CHUNK_ROWS))
        except csv.Error:
            raise report.error(
                f"a cell is over {csv.field_size_limit():,} characters long, which is the limit. "
                "Look for a quotation mark that is never closed",
                first + len(rows) + sum("".join(row).count("\n") for row in rows),
            ) from None
        if not rows:
            return
        lines = line_range(first, len(rows))
        if reader.line_num != lines[-1] or "\n" in "".join(rows[-1]):
            breaks = np.array(["".join(row).count("\n") for row in rows])
            lines += np.cumsum(breaks) - breaks
            for index in np.flatnonzero(breaks):
                if _has_unclosed_quote(rows[index], separator, len(rows[len(rows) // 2])):
                    raise report.error(
                        "a quotation mark opens here and is not closed, so the rows after it "
                        "would be lost. Close it or remove it",
                        lines[index],
                    )
        yield RowChunk(rows, lines, raw.tell() / len(data))


def _has_unclosed_quote(row: list[str], separator: str, width: int) -> bool:
    """Guess whether a multi-line cell holds rows of the table rather than text (a heuristic)."""
    extra_lines = [line for cell in row for line in cell.split("\n")[1:] if line]
    like_rows = sum(
        line.count(separator) >= max(width - 2, 1) and re.search(r"\d", line) is not None
        for line in extra_lines
    )
    return like_rows > 0 and 2 * like_rows >= len(extra_lines)
