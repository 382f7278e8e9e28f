"""YAML text to nested dicts, lists and strings.

Every scalar stays text, so that the schema decides what `no`, `08:00` and `010` mean. The tree is
built from the parser's events, without recursion, so that its size and depth are checked as it
grows. Lines are looked up only when there is an error to report.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import yaml

from qcli import limits
from qcli.errors import InputError, Problem
from qcli.model.validation import KeyPath
from qcli.text.wording import quoted

_Loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_NULLS = {"~", "null", "Null", "NULL"}
_CURLY_QUOTES = "“”„‘’«»"
_ODD_SPACES = {0xA0: " ", 0x2007: " ", 0x2009: " ", 0x202F: " ", 0x200B: None, 0xFEFF: None}
_LINE_BREAK = re.compile("\r\n|[\r\n\x85\u2028\u2029]")
_SURROGATES = re.compile(r"(?<!\\)\\u(d[89ab][0-9a-f]{2})\\u(d[c-f][0-9a-f]{2})", re.IGNORECASE)
_MAX_EXCERPT_LENGTH = 160
_MAX_DUPLICATES = 100
_MAX_WARNINGS = 5
_QUANTITY = re.compile(r"[-+]?\d")


class YamlText:
    """A parsed YAML document: its `data`, and the line of any path in it."""

    def __init__(self, text: str, name: str) -> None:
        self.name, self._text = name, _cleaned(text)
        self._lines: list[str] | None = None
        self._root: yaml.Node | None = None
        self._keys: dict[int, dict[str, tuple[yaml.Node, yaml.Node]]] = {}
        builder = _TreeBuilder()
        try:
            builder.read(self._text)
        except _InvalidYamlError as refusal:
            raise InputError(self.problem_at(*refusal.args)) from None
        except yaml.YAMLError as error:
            raise InputError(self._syntax_problem(error)) from None
        self.data = builder.root
        self.duplicates = [self.problem_at(*duplicate) for duplicate in builder.duplicates]
        self.warnings = tuple(
            f"{name}:{line}: {quoted(text)} is read as two items of a list. Write a decimal point "
            "if it is one number; if not, put a space after the comma."
            for line, text in builder.split_numbers[:_MAX_WARNINGS]
        )

    def problem_at(self, line: int, message: str, place: str | None = None) -> Problem:
        """Return a problem with the file's name and an excerpt of the line."""
        self._lines = self._lines or _LINE_BREAK.split(self._text.rstrip())
        line = min(line, len(self._lines))
        excerpt = self._lines[line - 1].rstrip()
        if len(excerpt) > _MAX_EXCERPT_LENGTH:
            excerpt = excerpt[:_MAX_EXCERPT_LENGTH] + "…"
        return Problem(message, place, self.name, line, excerpt)

    def line_of(self, path: KeyPath) -> int:
        """The line of the path, or of as much of it as the file has."""
        node = self._root = self._root or yaml.compose(self._text, Loader=_Loader)
        line = node.start_mark.line if node else 0
        for key in path:
            if isinstance(node, yaml.MappingNode) and str(key) in self._entries(node):
                label, node = self._entries(node)[str(key)]
            elif isinstance(node, yaml.SequenceNode) and key in range(len(node.value)):
                label = node = node.value[key]
            else:
                break
            line = label.start_mark.line
        return int(line) + 1

    def _entries(self, node: yaml.MappingNode) -> dict[str, tuple[yaml.Node, yaml.Node]]:
        """Return the key and value nodes of a mapping by name, merged ones included."""
        if id(node) not in self._keys:
            entries = {_unquoted(key.value): (key, value) for key, value in node.value[::-1]}
            merged = entries["<<"][1] if "<<" in entries else None
            for part in merged.value if isinstance(merged, yaml.SequenceNode) else [merged]:
                if isinstance(part, yaml.MappingNode):
                    entries = self._entries(part) | entries
            self._keys[id(node)] = entries
        return self._keys[id(node)]

    def _syntax_problem(self, error: yaml.YAMLError) -> Problem:
        if not isinstance(error, yaml.MarkedYAMLError) or not error.problem_mark:
            bad = re.search("[\0-\x08\x0b\x0c\x0e-\x1f\x7f-\x84\x86-\x9f\ufffe\uffff]", self._text)
            line = len(_LINE_BREAK.findall(self._text[: bad.start() if bad else 0])) + 1
            return self.problem_at(line, "holds a control character. Remove it")
        line, context = error.problem_mark.line + 1, error.context or ""
        if re.match(r"[ -]*\t", self.problem_at(line, "").excerpt or ""):
            return self.problem_at(line, "is indented with a tab, which YAML forbids. Use spaces")
        if (self.problem_at(line, "").excerpt or "").lstrip().startswith("```"):
            return self.problem_at(line, "is a Markdown code fence. Remove the lines with ```")
        if error.context_mark and re.search("flow (map|seq)|quoted|simple key", context):
            line = error.context_mark.line + 1
        if "simple key" in context:
            fix = 'Write each entry as "key: value", with a space after the colon'
        elif "flow" in context or "quoted" in context:
            fix = "Check that each bracket and quote is closed, and that commas separate the items"
        else:
            fix = 'Check the indentation, and put quotes around text that has ": " or starts with *'
        return self.problem_at(line, f"is not valid YAML ({error.problem}). {fix}")


def as_text(data: object, depth: int = 0) -> Any:
    """Convert Python data to the form that a file gives, with every scalar as text."""
    if depth > limits.NESTING:
        raise InputError(f"the model is nested more than {limits.NESTING} deep, which is the limit")
    if isinstance(data, Mapping):
        return {str(key): as_text(value, depth + 1) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [as_text(item, depth + 1) for item in data]
    if isinstance(data, bool):
        return str(data).lower()
    return None if data is None else str(data)


def _cleaned(text: str) -> str:
    """Replace unusual spaces, and make JSON text valid as YAML."""
    if not text.isascii():
        text = text.translate(_ODD_SPACES)
    if text.lstrip().startswith("{"):  # JSON allows two things that YAML does not
        text = _SURROGATES.sub(_joined_pair, text.replace("\t", " "))
    return text


def _joined_pair(pair: re.Match[str]) -> str:
    return bytes.fromhex(pair[1] + pair[2]).decode("utf-16-be")


def _unquoted(text: str) -> str:
    return (
        text[1:-1]
        if len(text) > 1 and text[0] in _CURLY_QUOTES and text[-1] in _CURLY_QUOTES
        else text
    )


class _InvalidYamlError(Exception):
    """YAML that parses but is not accepted. The arguments are a line and a message."""


@dataclass(slots=True)
class _OpenCollection:
    """A list or mapping whose end has not been read yet."""

    value: Any
    anchor: str | None
    size_before: int
    depth: int = 1
    key: Any = None  # the event of the key that waits for its value
    last: Any = None  # the key and the event of the last value
    merged: dict[str, Any] = field(default_factory=dict)
    # The events of those items of a list that are quantities.
    items: list[Any] = field(default_factory=list)


class _TreeBuilder:
    """Builds the data from the parser's events, and checks its size and depth."""

    def __init__(self) -> None:
        self.root: Any = None
        self.duplicates: list[tuple[int, str]] = []
        self.split_numbers: list[tuple[int, str]] = []
        self._open: list[_OpenCollection] = []
        self._anchors: dict[str, tuple[Any, int, int]] = {}  # value, size, depth
        self._size = 0

    def read(self, text: str) -> None:
        event: Any
        for event in yaml.parse(text, Loader=_Loader):
            kind = type(event)
            if kind is yaml.ScalarEvent:
                self._scalar(event)
            elif kind is yaml.MappingStartEvent or kind is yaml.SequenceStartEvent:
                empty: object = {} if kind is yaml.MappingStartEvent else []
                self._open.append(_OpenCollection(empty, event.anchor, self._size))
                self._grow(event, 1, 0)
            elif kind is yaml.MappingEndEvent or kind is yaml.SequenceEndEvent:
                self._close(event)
            elif kind is yaml.AliasEvent:
                self._alias(event)

    def _scalar(self, event: Any) -> None:
        value = event.value
        if not event.style:
            value = None if value in _NULLS else _unquoted(value)
        if event.anchor:
            self._anchors[event.anchor] = (value, 1, 0)
        self._grow(event, 1, 0)
        self._add(value, event, 0)

    def _close(self, event: Any) -> None:
        done = self._open.pop()
        self.split_numbers += _split_number(done.items)
        value = done.merged | done.value if done.merged else done.value
        if done.anchor:
            self._anchors[done.anchor] = (value, self._size - done.size_before, done.depth)
        self._add(value, event, done.depth)

    def _alias(self, event: Any) -> None:
        if event.anchor not in self._anchors:
            raise _error_at(
                event, f"*{event.anchor} needs an anchor &{event.anchor} that ends above it"
            )
        value, size, depth = self._anchors[event.anchor]
        self._grow(event, size, depth)
        self._add(value, event, depth)

    def _grow(self, event: Any, size: int, depth: int) -> None:
        """Count `size` more values, `depth` levels deep, against the limits."""
        self._size += size
        if self._size > limits.VALUES:
            raise _error_at(
                event, f"has over {limits.VALUES:,} values with aliases expanded, the limit"
            )
        if len(self._open) + depth > limits.NESTING:
            raise _error_at(event, f"is nested more than {limits.NESTING} deep, which is the limit")

    def _add(self, value: Any, event: Any, depth: int) -> None:
        if not self._open:
            if self.root is not None:
                raise _error_at(event, 'holds a second document. Remove the "---" and what follows')
            self.root = value
            return
        parent = self._open[-1]
        if depth >= parent.depth:
            parent.depth = depth + 1
        if type(parent.value) is list:
            parent.value.append(value)
            if type(event) is yaml.ScalarEvent and _QUANTITY.match(event.value):
                parent.items.append(event)
        elif parent.key is not None:
            self._put(parent, value, event)
        elif type(event) is yaml.ScalarEvent:
            parent.key = event
        else:
            raise _error_at(event, "a key must be plain text. Put quotes around it")

    def _put(self, parent: _OpenCollection, value: Any, event: Any) -> None:
        """Add a value to a mapping, under the key that was read last."""
        label, parent.key = parent.key, None
        key = _unquoted(label.value)
        if key == "<<" and not label.style:
            for part in value if isinstance(value, list) else [value]:
                if not isinstance(part, dict):
                    raise _error_at(label, "<< merges mappings only, as in <<: *defaults")
                parent.merged = part | parent.merged
        elif value == "" and parent.last and _is_one_value(parent.last[1], label):
            parent.value[parent.last[0]] += f",{key}"
            parent.last = (parent.last[0], label)
        elif key not in parent.value:
            parent.value[key], parent.last = value, (key, event)
        elif len(self.duplicates) < _MAX_DUPLICATES:
            message = f"{quoted(key)} is given twice. Remove or rename one"
            self.duplicates.append((label.start_mark.line + 1, message))


def _is_one_value(before: Any, after: Any) -> bool:
    """Whether two scalars are a quantity that YAML has split at a comma.

    In `{service: 4,5 min}` it sees the value `4` and a key `5 min` with no value.
    """
    return bool(
        hasattr(before, "value")
        and (before.value[-1:].isdigit() or _QUANTITY.match(before.value))
        and after.value[:1].isdigit()
        and after.start_mark.index == before.end_mark.index + 1
        and after.start_mark.line == before.end_mark.line
    )


def _split_number(items: list[Any]) -> list[tuple[int, str]]:
    """The line and text of the first number of a list that seems split at a decimal comma.

    A heuristic: `[1,5, 2,5]` and `[1,5 min]` seem so, but `[1,2,3]` and `[1,2]` do not.
    """
    pairs = list(pairwise(items))
    joined = [a.value.isdigit() and not b.style and _is_one_value(a, b) for a, b in pairs]
    if not any(joined) or any(map(all, pairwise(joined))):
        return []
    first, second = pairs[joined.index(True)]
    is_spaced = any(b.start_mark.index > a.end_mark.index + 1 for a, b in pairs)
    if "." in second.value or (second.value.isdigit() and not is_spaced):
        return []
    return [(first.start_mark.line + 1, f"{first.value},{second.value}")]


def _error_at(event: Any, message: str) -> _InvalidYamlError:
    return _InvalidYamlError(event.start_mark.line + 1, message)
