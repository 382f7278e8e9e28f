"""Logs whose cells are not plain text: JSON, xlsx and Parquet."""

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
    Chunk,
    Sheet,
    check_width,
    find_header,
    headed,
    line_range,
)
from qcli.tables.reading_report import Ledger

_JSON = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
_KEY_ROWS = 20_000  # the columns of a JSON log are the keys of its first so many rows
_LONGEST_CELL = 200  # of a Parquet file, whose dictionaries can repeat a huge text for free

Record = tuple[int, dict[str, str]]


def too_many_rows(ledger: Ledger) -> InputError:
    return ledger.refusal(
        f"has over {limits.ROWS:,} rows, which is the limit. Export a shorter time"
    )


def read_json_lines(data: bytes, ledger: Ledger) -> Sheet:
    def objects() -> Iterator[tuple[int, object]]:
        for line, text in enumerate(io.BytesIO(data), 1):
            if text.strip():
                try:
                    yield line, _JSON.decode(text.decode().rstrip().removesuffix(","))
                except (ValueError, RecursionError):
                    yield line, None

    return _from_objects("JSON Lines", objects(), data.count(b"\n") + 1, ledger)


def read_json_array(data: bytes, ledger: Ledger) -> Sheet:
    if len(data) > limits.JSON_ARRAY_BYTES:
        raise ledger.refusal(
            f"is a JSON array of over {limits.JSON_ARRAY_BYTES // 10**6} MB, which is the limit. "
            "Export JSON Lines or CSV"
        )
    try:
        items = _JSON.decode(data.decode())
    except (ValueError, RecursionError) as error:
        cause = getattr(error, "msg", "it is nested too deeply")
        line = getattr(error, "lineno", None)
        raise ledger.refusal(f"is not valid JSON: {cause}. Export it again", line) from None
    return _from_objects("JSON", enumerate(items, 1), len(items), ledger)


def _from_objects(
    kind: str, objects: Iterable[tuple[int, object]], count: int, ledger: Ledger
) -> Sheet:
    def flattened() -> Iterator[Record]:
        for line, item in objects:
            if isinstance(item, dict):
                yield line, _flat(item)
            else:
                ledger.rows += 1
                ledger.skip("not a JSON object", [line])

    records = flattened()
    head = list(islice(records, _KEY_ROWS))
    header = list(dict.fromkeys(key for _, record in head for key in record))
    if not header:
        raise ledger.refusal("holds no JSON object with keys. Write one object on each line")
    check_width(header, ledger)

    def chunks() -> Iterator[Chunk]:
        everything = chain(head, records)
        while batch := list(islice(everything, CHUNK_ROWS)):
            rows = [[record.get(key, "") for key in header] for _, record in batch]
            yield Chunk(rows, np.array([line for line, _ in batch]), batch[-1][0] / count)

    return Sheet(kind, [_text(key) for key in header], chunks())


def _flat(item: dict[str, Any], depth: int = 3) -> dict[str, str]:
    """Nested keys are joined with dots."""
    cells: dict[str, str] = {}
    for key, value in item.items():
        if isinstance(value, dict) and depth:
            cells.update(
                (f"{key}.{inner}", cell) for inner, cell in _flat(value, depth - 1).items()
            )
        elif not isinstance(value, dict | list):
            cells[key] = _text(value)
    return cells


def _text(value: object) -> str:
    if isinstance(value, str):
        plain = value.isascii() and "\0" not in value
        return value if plain else value.replace("\0", "").encode(errors="replace").decode()
    if isinstance(value, datetime.timedelta):
        return f"{value.total_seconds():.6f} s"
    return "" if value is None else str(value)


@contextmanager
def _library_errors(kind: str, ledger: Ledger) -> Iterator[None]:
    """The readers of these formats raise every kind of error on a damaged file."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except QcliError:
        raise
    except Exception:
        raise ledger.refusal(f"cannot be read as {kind}. Export it again, or as CSV") from None


def read_workbook(data: bytes, named: frozenset[str], ledger: Ledger) -> Sheet:
    """The sheet that looks most like a log."""
    with _library_errors("an xlsx file", ledger):
        members = zipfile.ZipFile(io.BytesIO(data)).infolist()
        if not any(member.filename.startswith("xl/") for member in members):
            raise ledger.refusal("is a zip archive, not an xlsx file. Unpack it, or save it as CSV")
        if sum(member.file_size for member in members) > limits.WORKBOOK_BYTES:
            raise ledger.refusal(
                f"unpacks to over {limits.WORKBOOK_BYTES // 10**6:,} MB, which is the limit. "
                "Save the log's sheet as CSV"
            )
        try:
            import openpyxl
        except ImportError:
            raise missing_extra("logs", "Reading an xlsx file") from None
        pages = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets
        headers = [
            find_header(list(islice(_page_rows(page), 2 * limits.HEADER_LINE)), named)
            for page in pages[:50]
        ]
        best = max(range(len(headers)), key=lambda index: headers[index][1])
    if len(pages) > 1:
        ledger.notes.append(f'Of {len(pages)} sheets, only "{pages[best].title}" was read.')

    def chunks() -> Iterator[Chunk]:
        rows, first = _page_rows(pages[best]), 1
        while True:
            with _library_errors("an xlsx file", ledger):
                batch = list(islice(rows, CHUNK_ROWS))
            if not batch:
                return
            yield Chunk(batch, line_range(first, len(batch)))
            first += len(batch)

    return headed("xlsx", chunks(), headers[best][0], ledger)


def _page_rows(page: Any) -> Iterator[list[str]]:
    page.reset_dimensions()  # many programs state them wrongly
    return ([_text(cell) for cell in row] for row in page.iter_rows(values_only=True))


def read_parquet(data: bytes, ledger: Ledger) -> Sheet:
    try:
        import pyarrow.parquet
    except ImportError:
        raise missing_extra("logs", "Reading a Parquet file") from None
    with _library_errors("a Parquet file", ledger):
        file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
        count, header = file.metadata.num_rows, file.schema_arrow.names
    if count > limits.ROWS:
        raise too_many_rows(ledger)
    check_width(header, ledger)

    def chunks() -> Iterator[Chunk]:
        batches, first = file.iter_batches(CHUNK_ROWS), 1
        while True:
            with _library_errors("a Parquet file", ledger):
                batch = next(batches, None)
                if batch is None:
                    return
                rows = list(map(list, zip(*map(_arrow_texts, batch.columns), strict=True)))
            yield Chunk(rows, line_range(first, len(rows)), (first + len(rows)) / (count + 1))
            first += len(rows)

    return Sheet("Parquet", [_text(name) for name in header], chunks())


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
    return [_text(text)[:_LONGEST_CELL] for text in texts]
