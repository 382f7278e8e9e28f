"""Which column plays which role."""

import re
from collections.abc import Collection
from typing import Literal

from qcli.tables import column_names
from qcli.tables.cells.amounts import is_number
from qcli.tables.cells.shapes import BLANKS, LONGEST, shaped
from qcli.tables.cells.timestamps import match_stamp
from qcli.tables.formats.sheet import Rows
from qcli.tables.formats.table import Column
from qcli.tables.log.timing import MORE_SERVICE
from qcli.tables.options import ROLES, Options
from qcli.tables.reading_report import Ledger
from qcli.text import shell
from qcli.text.wording import choices, quoted

Content = Literal["blank", "text", "number", "clock", "date", "stamp", "span"]

_MOMENT: Collection[Content] = ("stamp", "clock", "number", "date")
_DURATION: Collection[Content] = ("number", "clock", "span", "blank")
_SUITS: dict[str, Collection[Content]] = {
    "arrival": _MOMENT,
    "start": (*_MOMENT, "blank"),
    "end": (*_MOMENT, "blank"),
    "wait": _DURATION,
    "service": _DURATION,
    "date": ("date", "stamp", "number"),
}
_LABEL: Collection[Content] = ("text", "number", "span", "blank")
_ALSO_WORK = re.compile(r"wrap(up)?|acw|after(call)?work|(on)?hold(duration)?|nacharbeit")


def column_index(name: str, header: list[str], flag: str, ledger: Ledger) -> int:
    """By name, whatever its case and punctuation, or by position from 1."""
    if name in header:
        return header.index(name)
    keys = [column_names.key(title) for title in header]
    if column_names.key(name) in keys:
        return keys.index(column_names.key(name))
    if re.fullmatch("[0-9]{1,5}", name) and 1 <= int(name) <= len(header):
        return int(name) - 1
    fix = choices(name, filter(None, header), 30)
    raise ledger.refusal(f"there is no column {quoted(name)}. {fix}", place=flag)


def assign_roles(
    header: list[str], sample: Rows, options: Options, ledger: Ledger
) -> dict[str, int]:
    """Role -> column: as the user says, and otherwise by name, if the cells suit the role."""
    roles = {
        role: column_index(name, header, "--column", ledger)
        for role, name in _named(header, options).items()
        if name
    }
    contents = [_content([row[index] for row in sample]) for index in range(len(header))]
    readings = [column_names.readings(name) for name in header]
    for role in ROLES:
        if role in options.columns:
            continue
        # With no waiting, the start that the user names is the arrival too.
        taken = [index for other, index in roles.items() if (role, other) != ("arrival", "start")]
        matches = [
            # A date alone is a poor time of arrival, if another column has more.
            (contents[index] == "date", column_names.SYNONYMS[role].index(reading), trimming, index)
            for index in range(len(header))
            if index not in taken and contents[index] in _SUITS.get(role, _LABEL)
            for trimming, reading in enumerate(readings[index])
            if reading in column_names.SYNONYMS[role]
        ]
        if matches:
            roles[role] = min(matches)[-1]
    if "arrival" not in roles:
        roles["arrival"] = _unnamed_arrival(roles, header, contents, options, ledger)
    _settle_date(roles, contents, options)
    return {role: roles[role] for role in ROLES if role in roles} | roles


def _named(header: list[str], options: Options) -> dict[str, str]:
    """The service may be a sum, `Talk+Wrap`, unless a column has that very name."""
    service = options.columns.get("service", "")
    if "+" not in service or column_names.key(service) in map(column_names.key, header):
        return dict(options.columns)
    first, *more = (name.strip() for name in service.split("+"))
    added = {f"{MORE_SERVICE}{number}": name for number, name in enumerate(more)}
    return {**options.columns, "service": first, **added}


def question_talk_time(
    roles: dict[str, int], header: list[str], options: Options, ledger: Ledger
) -> None:
    """A server is busy during hold and wrap-up too, so talk time alone asks for too few."""
    if "service" not in roles or "service" in options.columns or options.service:
        return
    talk = header[roles["service"]]
    others = [
        name
        for index, name in enumerate(header)
        if index not in roles.values()
        and any(map(_ALSO_WORK.fullmatch, column_names.readings(name)))
    ]
    if others and "talk" in column_names.words(talk):
        # Case and punctuation do not count in a column's name, so a plus sign can be left out.
        parts = [name.replace("+", " ") for name in (talk, *others)]
        ledger.warnings.append(
            f"The service is {quoted(talk)} alone, without {' and '.join(map(quoted, others))}. If "
            "servers are busy then too, the model needs too few of them: add "
            + shell.flag("--column", f"service={'+'.join(parts)}")
        )


def _unnamed_arrival(
    roles: dict[str, int],
    header: list[str],
    contents: list[Content],
    options: Options,
    ledger: Ledger,
) -> int:
    free = [index for index in range(len(header)) if index not in roles.values()]
    timed = [index for index in free if contents[index] in ("stamp", "clock")]
    if "start" in roles and "start" not in options.columns:
        # Beside "Answer time", "Start time" is when the call came in.
        answer = roles["start"]
        first = [i for i in (*timed, answer) if "start" in column_names.readings(header[i])]
        later = [
            i
            for i in timed
            if set(column_names.readings(header[i])) & set(column_names.SYNONYMS["start"])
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
    if len(header) == 1 and contents[0] in _MOMENT:
        return 0
    raise ledger.refusal(
        "no column is known to hold the time of arrival. Name it with --column arrival=NAME. "
        f"The columns are {', '.join(map(quoted, header[:30]))}"
    )


def _settle_date(roles: dict[str, int], contents: list[Content], options: Options) -> None:
    """A date column is of use only beside clock times, and then any column of dates will do."""
    if "date" in options.columns:
        return
    if all(
        contents[roles[role]] != "clock" for role in ("arrival", "start", "end") if role in roles
    ):
        roles.pop("date", None)
    elif "date" not in roles and contents[roles["arrival"]] == "clock":
        dates = [index for index, content in enumerate(contents) if content == "date"]
        if dates:
            roles["date"] = dates[0]


def _content(cells: list[str]) -> Content:
    """What most of the filled cells are."""
    sample = shaped(Column("", "".join(f"{cell[: LONGEST + 1]}\0" for cell in cells)))
    votes: dict[Content, int] = {"blank": 0}
    common = sorted(zip(sample.counts().tolist(), sample.shapes, strict=True), reverse=True)
    for count, shape in common[:40]:
        if shape.strip() not in BLANKS:
            content = _kind(shape)
            votes[content] = votes.get(content, 0) + count
    return max(votes, key=votes.__getitem__)


def _kind(shape: str) -> Content:
    if "9" not in shape:
        return "text"
    if is_number(shape):
        return "number"
    if match := match_stamp(shape):
        parts = match.groupdict()
        if not parts.get("year"):
            return "clock"
        return "stamp" if parts["hour"] else "date"
    return "span" if shape.strip().startswith(("9", "pt9", "p9")) else "text"
