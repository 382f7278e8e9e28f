"""The common form of every file format, rows of text under a header, and header detection."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qcli.numerics.arrays import Ints
from qcli.tables import column_names, limits
from qcli.tables.reading_report import ReadingReport

CHUNK_ROWS = 1_000  # small enough for a chunk to stay in the CPU cache
_VALUE = re.compile(
    r"\s*(?:[-+(]?[\d.,:/ \xa0+-]*\d(?:[.,eETZ:+\d -]|[AaPp][Mm])*\s*$"  # number, date or time
    r"|.{0,30}\d:\d\d)"  # any text with a clock time near its start
)

TextRows = list[list[str]]


class RowChunk(NamedTuple):
    """Consecutive rows, with the line number of each."""

    rows: TextRows
    lines: Ints
    done: float | None = None  # the fraction of the file that has been read


class Sheet(NamedTuple):
    """A header and the rows under it, which are read lazily in chunks."""

    format: str
    header: list[str]
    chunks: Iterator[RowChunk]
    comma_is_decimal: bool = False  # the default for an ambiguous number such as 1.234
    full_rows: bool = False  # a short row cannot be padded, as any cell may be the missing one


def is_value(cell: str) -> bool:
    """Whether a cell is a number, date or time rather than a name."""
    return len(cell) < 60 and _VALUE.match(cell) is not None


def find_header(rows: TextRows, user_columns: frozenset[str]) -> tuple[int | None, float]:
    """Return the index and the score of the row that looks most like a header (a heuristic).

    The index is None if all rows are data. `user_columns` has the keys of the column names that the
    user gave.
    """
    best: tuple[int | None, float] = (None, 0.0)
    widths = [len(row) for row in rows]
    has_value = [any(map(is_value, row[: limits.COLUMNS])) for row in rows]
    for index, row in enumerate(rows[: limits.HEADER_LINE]):
        cells = [cell for cell in row[: limits.COLUMNS] if cell.strip()]
        labels = [cell for cell in cells if not is_value(cell)]
        if len(labels) <= len(cells) * 2 / 3:
            continue
        known_names = sum(
            column_names.name_key(cell) in user_columns or column_names.is_known(cell)
            for cell in labels
        )
        if len(labels) < len(cells) and known_names < 2:
            continue
        below = [
            w
            for w, is_data in zip(widths[index + 1 :], has_value[index + 1 :], strict=True)
            if is_data
        ]
        similar_width = sum(min(2, len(row)) <= w and len(cells) <= 2 * w for w in below)
        score = (len(labels) + 2 * known_names) * (similar_width + 0.1) / (len(below) + 0.1)
        # A row that has much data above it is a total, or the heading of something else.
        score /= 1 + sum(has_value[:index]) / 10
        if score > best[1] and (known_names or sum(has_value[:index]) <= len(below)):
            best = (index, score)
    return best


def sheet_with_header(
    format_name: str,
    chunks: Iterator[RowChunk],
    header_at: int | None,
    report: ReadingReport,
    **traits: bool,
) -> Sheet:
    """Build a sheet whose header is row `header_at` of the first chunk.

    If `header_at` is None, the columns are numbered from 1. `traits` are further fields of `Sheet`.
    """
    first = next(chunks, None)
    filled = [i for i, row in enumerate(first.rows) if "".join(row).strip()] if first else []
    if not first or not filled:
        raise report.error("is empty. Check that the export worked")
    if header_at is None:
        header = [str(column + 1) for column in range(len(first.rows[filled[0]]))]
        report.notes.append("The log has no header, so its columns are called 1, 2 and so on.")
    else:
        header = [" ".join(cell.split()) for cell in first.rows[header_at]]
        if filled[0] < header_at:
            report.notes.append(
                f"The header is line {first.lines[header_at]}; the lines above it are not data."
            )
    check_width(header, report)
    below = slice(0 if header_at is None else header_at + 1, None)

    def rest() -> Iterator[RowChunk]:
        yield RowChunk(first.rows[below], first.lines[below], first.done)
        yield from chunks

    return Sheet(format_name, header, rest(), **traits)


def check_width(header: Sequence[str], report: ReadingReport) -> None:
    """Raise an input error if the header exceeds the column limit."""
    if len(header) > limits.COLUMNS:
        raise report.error(
            f"has over {limits.COLUMNS:,} columns, which is the limit. Export fewer columns"
        )


def line_range(first: int, count: int) -> Ints:
    """Return `count` consecutive line numbers, starting at `first`."""
    return np.arange(first, first + count, dtype=np.int64)
