"""Results for programs: JSON and CSV carry the same rows, at full precision."""

import csv
import io
import json
from collections.abc import Iterable, Mapping
from typing import Any

from qcli.files import csv_text


def as_json(content: Mapping[str, Any]) -> str:
    """JSON with each item of a list on its own line, which both people and `grep` can read."""
    encode = json.JSONEncoder(allow_nan=False).encode

    def entry(key: str, value: Any) -> str:
        if not value or not isinstance(value, list):
            return f" {encode(key)}: {encode(value)}"
        return f" {encode(key)}: [\n  " + ",\n  ".join(map(encode, value)) + "\n ]"

    return "{\n" + ",\n".join(entry(*item) for item in content.items()) + "\n}\n"


def as_csv(rows: Iterable[Mapping[str, Any]]) -> str:
    """The rows as CSV. A mapping in a row, such as a sweep's `point`, becomes several columns."""
    flat = [_cells(row) for row in rows]
    columns = list(
        {column: None for names in {tuple(row): None for row in flat} for column in names}
    )
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(map(csv_text, columns))
    writer.writerows(map(row.get, columns) for row in flat)
    return out.getvalue()


def _cells(row: Mapping[str, Any]) -> dict[str, Any]:
    """One row's cells, with mappings flattened and text made safe for spreadsheets."""
    cells = dict(row)
    for key, value in row.items():
        if type(value) is str:
            cells[key] = csv_text(value)
        elif type(value) is dict:
            del cells[key]
            cells.update(_cells({name: _whole(item) for name, item in value.items()}))
        elif type(value) in (list, bool):
            cells[key] = json.dumps(value)
    return cells


def _whole(value: Any) -> Any:
    return json.dumps(value) if isinstance(value, dict) else value
