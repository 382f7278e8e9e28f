"""Reading the structured formats: JSON, JSON Lines, xlsx and Parquet."""

import datetime
import io
import json
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain, islice
from typing import Any

import numpy as np

from qcli.errors import InputError, QcliError, missing_extra
from qcli.tables import limits
from qcli.tables.formats.sheet import (
    CHUNK_ROWS,
    RowChunk,
    Sheet,
    check_width,
    find_header,
    line_range,
    sheet_with_header,
)
from qcli.tables.reading_report import ReadingReport

_JSON = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
_KEY_ROWS = 20_000  # the keys of this many rows become the columns of a JSON log
_MAX_PARQUET_CELL = 200  # characters; dictionary encoding can repeat a huge text at no cost

_Record = tuple[int, dict[str, str]]


def too_many_rows(report: ReadingReport) -> InputError:
    """Build the error for a file that exceeds the row limit."""
    return report.error(
        f"has over {limits.ROWS:,} rows, which is the limit. Export a shorter period"
    )


def read_json_lines(data: bytes, report: ReadingReport) -> Sheet:
    """Read one JSON object from each line. Other lines are reported and skipped."""

    def objects() -> Iterator[tuple[int, object]]:
        for line, text in enumerate(io.BytesIO(data), 1):
            if text.strip():
                try:
                    yield line, _JSON.decode(text.decode().rstrip().removesuffix(","))
                except (ValueError, RecursionError):
                    yield line, None

    return _sheet_from_objects("JSON Lines", objects(), data.count(b"\n") + 1, report)


def read_json_array(data: bytes, report: ReadingReport) -> Sheet:
    """Read a JSON array of objects. Rows are numbered by their position in the array."""
    if len(data) > limits.JSON_ARRAY_BYTES:
        raise report.error(
            f"is a JSON array of over {limits.JSON_ARRAY_BYTES // 10**6} MB, which is the limit. "
            "Export JSON Lines or CSV"
        )
    try:
        items = _JSON.decode(data.decode())
    except (ValueError, RecursionError) as error:
        cause = getattr(error, "msg", "it is nested too deeply")
        line = getattr(error, "lineno", None)
        raise report.error(f"is not valid JSON: {cause}. Export it again", line) from None
    return _sheet_from_objects("JSON", enumerate(items, 1), len(items), report)


def _sheet_from_objects(
    kind: str, objects: Iterable[tuple[int, object]], count: int, report: ReadingReport
) -> Sheet:
    def flattened() -> Iterator[_Record]:
        for line, item in objects:
            if isinstance(item, dict):
                yield line, _flatten(item)
            else:
                report.rows += 1
                report.skip("not a JSON object", [line])

    records = flattened()
    head = list(islice(records, _KEY_ROWS))
    header = list(dict.fromkeys(key for _, record in head for key in record))
    if not header:
        raise report.error("holds no JSON object with keys. Write one object on each line")
    check_width(header, report)

    def chunks() -> Iterator[RowChunk]:
        all_records = chain(head, records)
        while batch := list(islice(all_records, CHUNK_ROWS)):
            rows = [[record.get(key, "") for key in header] for _, record in batch]
            yield RowChunk(rows, np.array([line for line, _ in batch]), batch[-1][0] / count)

    return Sheet(kind, [_cell_text(key) for key in header], chunks())


def _flatten(item: dict[str, Any], depth: int = 3) -> dict[str, str]:
    """Flatten a JSON object into cells. Nested keys are joined with dots, and lists are dropped."""
    cells: dict[str, str] = {}
    for key, value in item.items():
        if isinstance(value, dict) and depth:
            cells.update(
                (f"{key}.{inner}", cell) for inner, cell in _flatten(value, depth - 1).items()
            )
        elif not isinstance(value, dict | list):
            cells[key] = _cell_text(value)
    return cells


def _cell_text(value: object) -> str:
    """Convert a value to valid Unicode text without NUL, which is the cell separator."""
    if isinstance(value, str):
        plain = value.isascii() and "\0" not in value
        return value if plain else value.replace("\0", "").encode(errors="replace").decode()
    if isinstance(value, datetime.timedelta):
        return f"{value.total_seconds():.6f} s"
    return "" if value is None else str(value)


@contextmanager
def _library_errors(kind: str, report: ReadingReport) -> Iterator[None]:
    """Turn any exception into an input error, as damaged files can cause any kind."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except QcliError:
        raise
    except Exception:
        raise report.error(f"cannot be read as {kind}. Export it again, or as CSV") from None


def read_workbook(data: bytes, user_columns: frozenset[str], report: ReadingReport) -> Sheet:
    """Read the worksheet of an xlsx file that looks most like a log."""
    with _library_errors("an xlsx file", report):
        members = zipfile.ZipFile(io.BytesIO(data)).infolist()
        if not any(member.filename.startswith("xl/") for member in members):
            raise report.error("is a zip archive, not an xlsx file. Unpack it, or save it as CSV")
        if sum(member.file_size for member in members) > limits.WORKBOOK_BYTES:
            raise report.error(
                f"unpacks to over {limits.WORKBOOK_BYTES // 10**6:,} MB, which is the limit. "
                "Save the log's sheet as CSV"
            )
        try:
            import openpyxl
        except ImportError:
            raise missing_extra("logs", "Reading an xlsx file") from None
        worksheets = openpyxl.load_workbook(
            io.BytesIO(data), read_only=True, data_only=True
        ).worksheets
        headers = [
            find_header(
                list(islice(_worksheet_rows(worksheet), 2 * limits.HEADER_LINE)), user_columns
            )
            for worksheet in worksheets[:50]
        ]
        best = max(range(len(headers)), key=lambda index: headers[index][1])
    if len(worksheets) > 1:
        report.notes.append(
            f'Of {len(worksheets)} sheets, only "{worksheets[best].title}" was read.'
        )

    def chunks() -> Iterator[RowChunk]:
        rows, first = _worksheet_rows(worksheets[best]), 1
        while True:
            with _library_errors("an xlsx file", report):
                batch = list(islice(rows, CHUNK_ROWS))
            if not batch:
                return
            yield RowChunk(batch, line_range(first, len(batch)))
            first += len(batch)

    return sheet_with_header("xlsx", chunks(), headers[best][0], report)


def _worksheet_rows(worksheet: Any) -> Iterator[list[str]]:
    worksheet.reset_dimensions()  # many programs write wrong dimensions
    return ([_cell_text(cell) for cell in row] for row in worksheet.iter_rows(values_only=True))


def read_parquet(data: bytes, report: ReadingReport) -> Sheet:
    """Read a Parquet file. Nested and binary columns are read as blank."""
    try:
        import pyarrow.parquet
    except ImportError:
        raise missing_extra("logs", "Reading a Parquet file") from None
    with _library_errors("a Parquet file", report):
        file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
        count, header = file.metadata.num_rows, file.schema_arrow.names
    if count > limits.ROWS:
        raise too_many_rows(report)
    check_width(header, report)

    def chunks() -> Iterator[RowChunk]:
        batches, first = file.iter_batches(CHUNK_ROWS), 1
        while True:
            with _library_errors("a Parquet file", report):
                batch = next(batches, None)
                if batch is None:
                    return
                rows = list(map(list, zip(*map(_arrow_texts, batch.columns), strict=True)))
            yield RowChunk(rows, line_range(first, len(rows)), (first + len(rows)) / (count + 1))
            first += len(rows)

    return Sheet("Parquet", [_cell_text(name) for name in header], chunks())


def _arrow_texts(column: Any) -> list[str]:
    import pyarrow

    if pyarrow.types.is_nested(column.type):
        return [""] * len(column)
    if pyarrow.types.is_duration(column.type):
        counts = column.cast(pyarrow.int64()).to_pylist()
        return ["" if count is None else f"{count} {column.type.unit}" for count in counts]
    try:
        texts = column.cast(pyarrow.string()).to_pylist()
    except pyarrow.ArrowException:  # binary data
        return [""] * len(column)
    return [_cell_text(text)[:_MAX_PARQUET_CELL] for text in texts]
