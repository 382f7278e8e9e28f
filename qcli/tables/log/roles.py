"""Deciding which column holds the arrival time, the service time, the class and so on."""

import re
from collections.abc import Collection
from typing import Literal

from qcli.tables import column_names
from qcli.tables.cells.amounts import is_number
from qcli.tables.cells.shapes import BLANKS, MAX_CELL_LENGTH, group_by_shape
from qcli.tables.cells.timestamps import match_timestamp
from qcli.tables.formats.sheet import TextRows
from qcli.tables.formats.table import TextColumn
from qcli.tables.log.timing import ADDED_SERVICE
from qcli.tables.options import ROLES, ReadingOptions
from qcli.tables.reading_report import ReadingReport
from qcli.text import shell
from qcli.text.wording import choices, quoted

_CellKind = Literal["blank", "text", "number", "clock", "date", "timestamp", "duration"]

_TIME_KINDS: Collection[_CellKind] = ("timestamp", "clock", "number", "date")
_DURATION_KINDS: Collection[_CellKind] = ("number", "clock", "duration", "blank")
_KINDS_OF_ROLE: dict[str, Collection[_CellKind]] = {
    "arrival": _TIME_KINDS,
    "start": (*_TIME_KINDS, "blank"),
    "end": (*_TIME_KINDS, "blank"),
    "wait": _DURATION_KINDS,
    "service": _DURATION_KINDS,
    "date": ("date", "timestamp", "number"),
}
_LABEL_KINDS: Collection[_CellKind] = ("text", "number", "duration", "blank")
_HOLD_OR_WRAP_UP = re.compile(r"wrap(up)?|acw|after(call)?work|(on)?hold(duration)?|nacharbeit")


def column_index(name: str, header: list[str], flag: str, report: ReadingReport) -> int:
    """Find a column by name, ignoring case and punctuation, or by its position counted from 1."""
    if name in header:
        return header.index(name)
    keys = [column_names.name_key(title) for title in header]
    if column_names.name_key(name) in keys:
        return keys.index(column_names.name_key(name))
    if re.fullmatch("[0-9]{1,5}", name) and 1 <= int(name) <= len(header):
        return int(name) - 1
    fix = choices(name, filter(None, header), 30)
    raise report.error(f"there is no column {quoted(name)}. {fix}", place=flag)


def assign_roles(
    header: list[str], sample: TextRows, options: ReadingOptions, report: ReadingReport
) -> dict[str, int]:
    """Map each role to a column index.

    A column that the user named comes first. Other roles go to the column with the best matching
    name among those whose cells are of a suitable kind.
    """
    roles = {
        role: column_index(name, header, "--column", report)
        for role, name in _user_columns(header, options).items()
        if name
    }
    kinds = [_column_kind([row[index] for row in sample]) for index in range(len(header))]
    variants = [column_names.name_variants(name) for name in header]
    for role in ROLES:
        if role in options.columns:
            continue
        # In a log without waits, the start column that the user names is also the arrival.
        taken = [index for other, index in roles.items() if (role, other) != ("arrival", "start")]
        matches = [
            # Prefer a column that has the time of day to one that has only the date.
            (kinds[index] == "date", column_names.SYNONYMS[role].index(variant), inexactness, index)
            for index in range(len(header))
            if index not in taken and kinds[index] in _KINDS_OF_ROLE.get(role, _LABEL_KINDS)
            for inexactness, variant in enumerate(variants[index])
            if variant in column_names.SYNONYMS[role]
        ]
        if matches:
            roles[role] = min(matches)[-1]
    if "arrival" not in roles:
        roles["arrival"] = _guess_arrival_column(roles, header, kinds, options, report)
    _choose_date_column(roles, kinds, options)
    return {role: roles[role] for role in ROLES if role in roles} | roles


def _user_columns(header: list[str], options: ReadingOptions) -> dict[str, str]:
    """Return the user's column for each role, with a sum such as `Talk+Wrap` split into roles."""
    service = options.columns.get("service", "")
    if "+" not in service or column_names.name_key(service) in map(column_names.name_key, header):
        return dict(options.columns)
    first, *more = (name.strip() for name in service.split("+"))
    added = {f"{ADDED_SERVICE}{number}": name for number, name in enumerate(more)}
    return {**options.columns, "service": first, **added}


def warn_about_talk_time(
    roles: dict[str, int], header: list[str], options: ReadingOptions, report: ReadingReport
) -> None:
    """Warn if the service is talk time alone, while the log also has hold or wrap-up time.

    A server is busy during those too, so the model would understate the servers needed.
    """
    if "service" not in roles or "service" in options.columns or options.service_is_given:
        return
    talk = header[roles["service"]]
    others = [
        name
        for index, name in enumerate(header)
        if index not in roles.values()
        and any(map(_HOLD_OR_WRAP_UP.fullmatch, column_names.name_variants(name)))
    ]
    if others and "talk" in column_names.words(talk):
        # Case and punctuation do not count in a column's name, so a plus sign can be left out.
        parts = [name.replace("+", " ") for name in (talk, *others)]
        report.warnings.append(
            f"The service time is {quoted(talk)} alone, without "
            f"{' and '.join(map(quoted, others))}. If servers are busy then too, the model "
            "understates the servers needed. To include that time, add "
            + shell.flag("--column", f"service={'+'.join(parts)}")
        )


def _guess_arrival_column(
    roles: dict[str, int],
    header: list[str],
    kinds: list[_CellKind],
    options: ReadingOptions,
    report: ReadingReport,
) -> int:
    """Choose the arrival column when no name matches that role. This may change other roles."""
    free = [index for index in range(len(header)) if index not in roles.values()]
    timed = [index for index in free if kinds[index] in ("timestamp", "clock")]
    if "start" in roles and "start" not in options.columns:
        # If there is also an "Answer time", then "Start time" is the arrival.
        answer = roles["start"]
        first = [i for i in (*timed, answer) if "start" in column_names.name_variants(header[i])]
        later = [
            i
            for i in timed
            if set(column_names.name_variants(header[i])) & set(column_names.SYNONYMS["start"])
        ]
        if first and later:
            roles["start"] = later[0]
            return first[0]
        if first and not timed:
            return roles.pop("start") if "wait" in roles else answer
    if len(timed) == 1:
        return timed[0]
    if "date" in roles and not timed:
        return roles.pop("date")
    if len(header) == 1 and kinds[0] in _TIME_KINDS:
        return 0
    raise report.error(
        "no column is known to hold the time of arrival. Name it with --column arrival=NAME. "
        f"The columns are {', '.join(map(quoted, header[:30]))}"
    )


def _choose_date_column(
    roles: dict[str, int], kinds: list[_CellKind], options: ReadingOptions
) -> None:
    """Drop the date role unless there are clock times; if there are, accept any column of dates."""
    if "date" in options.columns:
        return
    if all(kinds[roles[role]] != "clock" for role in ("arrival", "start", "end") if role in roles):
        roles.pop("date", None)
    elif "date" not in roles and kinds[roles["arrival"]] == "clock":
        dates = [index for index, kind in enumerate(kinds) if kind == "date"]
        if dates:
            roles["date"] = dates[0]


def _column_kind(cells: list[str]) -> _CellKind:
    """Return the most common kind among the cells that are not blank."""
    sample = group_by_shape(
        TextColumn("", "".join(f"{cell[: MAX_CELL_LENGTH + 1]}\0" for cell in cells))
    )
    votes: dict[_CellKind, int] = {"blank": 0}
    common = sorted(zip(sample.counts().tolist(), sample.shapes, strict=True), reverse=True)
    for count, shape in common[:40]:
        if shape.strip() not in BLANKS:
            kind = _shape_kind(shape)
            votes[kind] = votes.get(kind, 0) + count
    return max(votes, key=votes.__getitem__)


def _shape_kind(shape: str) -> _CellKind:
    if "9" not in shape:
        return "text"
    if is_number(shape):
        return "number"
    if match := match_timestamp(shape):
        parts = match.groupdict()
        if not parts.get("year"):
            return "clock"
        return "timestamp" if parts["hour"] else "date"
    return "duration" if shape.strip().startswith(("9", "pt9", "p9")) else "text"
