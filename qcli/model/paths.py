"""Dotted paths into a model file, as in `--set classes.*.route.2.repeat=9`."""

import re
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

from qcli import limits
from qcli.model.validation import KeyPath
from qcli.text.wording import choices, quoted

Pattern = tuple[str | None, ...]  # None stands for *

_PART = re.compile(r'"((?:[^"]|"")*)"|\'([^\']*)\'|([^."\'][^.]*)')
_NAMED = ("stations", "classes")


@lru_cache(maxsize=1024)
def parse_path(text: str) -> Pattern:
    """Split a dotted path into its keys, with None for `*`. Raises ValueError."""
    parts: list[str | None] = []
    position, text = 0, text.strip()
    while (part := _PART.match(text, position)) and len(parts) <= limits.NESTING:
        doubled, single, bare = part.groups()
        name = bare or single or (doubled or "").replace('""', '"')
        parts.append(None if bare == "*" else name)
        if part.end() == len(text):
            return tuple(parts)
        if text[part.end()] != ".":
            break
        position = part.end() + 1
    raise ValueError(f"{quoted(text)} is not a path. Write it like stations.desk.servers")


def join_path(*parts: str | int) -> str:
    """Return the path that `parse_path` reads back as these keys."""
    return ".".join(_spelled(str(part)) for part in parts)


def split_assignment(text: str) -> tuple[str, str | None]:
    """Split `PATH=VALUE`. An equals sign within a quoted name is part of the path."""
    path = re.match(r"""(?:(?:^|(?<=\.))(?:"[^"]*")+|(?:^|(?<=\.))'[^']*'|[^=])*""", text)
    end = path.end() if path else 0
    return text[:end].strip(), text[end + 1 :].strip() if end < len(text) else None


def matches(data: Any, pattern: Pattern) -> list[KeyPath]:
    """Return every place that a pattern names. Its last keys need not exist yet."""
    places: list[tuple[KeyPath, Any]] = [((), data)]
    for position, part in enumerate(pattern):
        must_exist = position == 1 and pattern[0] in _NAMED and len(pattern) > 2
        places = [
            ((*path, key), value_at(node, (key,)))
            for path, node in places
            for key in _keys(node, part, path, must_exist=must_exist)
        ]
    return [path for path, _ in places]


def overlap(first: Pattern, second: Pattern) -> bool:
    """Whether two patterns can name the same place, or one a place within the other's."""
    return all(a is None or b is None or a == b for a, b in zip(first, second, strict=False))


def value_at(data: Any, path: KeyPath) -> Any:
    """Return the value at a path, or None if a mapping lacks one of its keys."""
    for key in path:
        data = data[int(key)] if isinstance(data, list) else (data or {}).get(key)
    return data


def with_values(data: Any, values: Mapping[KeyPath, Any]) -> Any:
    """Return a copy with each value in its place; None removes the key. The rest is shared."""
    if () in values:
        return values[()]
    by_key: dict[Any, dict[KeyPath, Any]] = {}
    for path, value in values.items():
        by_key.setdefault(path[0], {})[path[1:]] = value
    copy: Any = list(data) if isinstance(data, list) else dict(data or {})
    for key, rests in by_key.items():
        copy[key] = with_values(value_at(data, (key,)), rests)
    if isinstance(copy, list):
        return [item for item in copy if item is not None]
    return {
        key: item for key, item in copy.items() if item is not None or not value_at(data, (key,))
    }


def _keys(node: Any, part: str | None, path: KeyPath, *, must_exist: bool) -> list[str] | list[int]:
    """Return the keys of a node that one part of a pattern names."""
    here = join_path(*path)
    if isinstance(node, list) and node:
        if part is None:
            return list(range(len(node)))
        if re.fullmatch(r"[0-9]{1,9}", part) and int(part) < len(node):
            return [int(part)]
        raise ValueError(f"{here} is a list. Pick an item from 0 to {len(node) - 1}, or * for all")
    if not isinstance(node, dict) and node not in (None, ""):
        raise ValueError(f"{here} is {quoted(node)} and has no parts. Set it as a whole")
    if part is None and not node:
        raise ValueError(f"{here} has nothing for * to stand for")
    if must_exist and part is not None and part not in (node or {}):
        raise ValueError(f"{here} has no {quoted(part)}. {choices(part, node or ())}")
    return list(node) if part is None else [part]


def _spelled(name: str) -> str:
    """Return a key as it is written in a path, quoted if necessary."""
    plain = (
        name == name.strip() and name not in ("", "*") and not re.search(r"""[.=]|^["']""", name)
    )
    return name if plain else '"' + name.replace('"', '""') + '"'
