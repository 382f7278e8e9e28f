"""Text logs: which character separates the cells, and where the header is."""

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
    Chunk,
    Rows,
    Sheet,
    find_header,
    headed,
    line_range,
)
from qcli.tables.reading_report import Ledger

_SEPARATORS = {"\t": "tab", ";": "semicolon", ",": "comma", "|": "bar"}
_SAMPLE_LINES = limits.HEADER_LINE + 50


def read_text(data: bytes, named: frozenset[str], ledger: Ledger) -> Sheet:
    sample = list(islice(_text(io.BytesIO(data)), _SAMPLE_LINES))
    separator, header_at = _best_separator(sample, named)
    if separator:
        kind = f"{_SEPARATORS[separator]}-separated text"
        chunks = _separated(data, separator, ledger)
        return headed(kind, chunks, header_at, ledger, comma_is_decimal=separator == ";")
    split_rows = [aligned.split_words(line) for line in sample]
    header_at = find_header(split_rows, named)[0]
    body = [row for row in split_rows[0 if header_at is None else header_at + 1 :] if row]
    if sum(len(row) > 1 for row in body) <= len(body) / 2:
        whole = [_whole_line(line) for line in sample]
        return headed("one column", _split(data, _whole_line), find_header(whole, named)[0], ledger)
    split = aligned.splitter(islice(_text(io.BytesIO(data)), header_at or 0, None))
    chunks = _split(data, split)
    return headed(
        "space-aligned text", chunks, header_at, ledger, full_rows=split is aligned.split_words
    )


def _text(raw: io.BytesIO) -> io.TextIOWrapper:
    return io.TextIOWrapper(raw, encoding="utf-8", newline="\n")


def _reader(lines: Iterable[str], separator: str) -> "_csv.Reader":
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _best_separator(sample: list[str], named: frozenset[str]) -> tuple[str | None, int | None]:
    """The separator that gives the most convincing table, and that table's header."""
    best: tuple[float, str | None, int | None] = (0.0, None, None)
    for separator in _SEPARATORS:
        rows = _sample_rows(sample, separator)
        header_at, score = find_header(rows, named)
        body = [row for row in rows[0 if header_at is None else header_at + 1 :] if any(row)]
        share = (sum(len(row) > 1 for row in body) + 0.1) / (len(body) + 0.1)
        width = len(rows[header_at]) if header_at is not None else min(map(len, body), default=0)
        if width > 1 and share > 0.5 and score + share > best[0]:
            best = (score + share, separator, header_at)
    return best[1:]


def _sample_rows(sample: list[str], separator: str) -> Rows:
    rows: Rows = []
    with suppress(csv.Error):  # reported with its line when the file is read
        rows.extend(_reader(sample, separator))
    return rows


def _whole_line(line: str) -> list[str]:
    return [line.strip().strip('"')]


def _split(data: bytes, split: Callable[[str], list[str]]) -> Iterator[Chunk]:
    raw, first = io.BytesIO(data), 1
    stream = _text(raw)
    while rows := list(map(split, islice(stream, CHUNK_ROWS))):
        yield Chunk(rows, line_range(first, len(rows)), raw.tell() / len(data))
        first += len(rows)


def _separated(data: bytes, separator: str, ledger: Ledger) -> Iterator[Chunk]:
    raw = io.BytesIO(data)
    reader = _reader(_text(raw), separator)
    while True:
        first = reader.line_num + 1
        rows: Rows = []
        try:
            rows.extend(islice(reader, CHUNK_ROWS))
        except csv.Error:
            raise ledger.refusal(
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
                if _swallows_rows(rows[index], separator, len(rows[len(rows) // 2])):
                    raise ledger.refusal(
                        "a quotation mark opens here and is not closed, so the rows after it "
                        "would be lost. Close it or remove it",
                        lines[index],
                    )
        yield Chunk(rows, lines, raw.tell() / len(data))


def _swallows_rows(row: list[str], separator: str, width: int) -> bool:
    """Whether the further lines of a cell are rows of the table, rather than those of a note."""
    further = [line for cell in row for line in cell.split("\n")[1:] if line]
    like_rows = sum(
        line.count(separator) >= max(width - 2, 1) and re.search(r"\d", line) is not None
        for line in further
    )
    return like_rows > 0 and 2 * like_rows >= len(further)
