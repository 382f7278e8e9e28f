"""The general value types of the model file: numbers, words, names, lists and mappings."""

from collections.abc import Callable
from typing import Any, TypeVar

from qcli.model import signed
from qcli.model.schema.base import ReadContext, ValueType, describe_value
from qcli.model.schema.changes import changeable, changed_count
from qcli.model.signed import SignedChange
from qcli.model.validation import problems_in, raise_any
from qcli.text import quantities
from qcli.text.wording import choices, quoted

K = TypeVar("K")
T = TypeVar("T")


def scalar(read: Callable[[Any], T]) -> ValueType[T]:
    """Return the value type for a function that needs no context."""
    return ValueType(lambda value, context: read(value))


def ordinal(least: int, most: int) -> ValueType[int]:
    """Return the type of a rank: a whole number that a signed value cannot change."""

    def refuse(rank: int, change: SignedChange, context: ReadContext) -> int:
        raise signed.NotAChangeError(
            f"{quoted(change.text)} is not a rank. Write one without a sign"
        )

    return changeable(_integer(least, most), refuse)


def _integer(least: int, most: int) -> ValueType[int]:
    shape = {"type": ["integer", "string"], "minimum": least, "maximum": most}
    return ValueType(lambda value, context: quantities.whole_number(value, least, most), shape)


def whole_number(least: int, most: int) -> ValueType[int]:
    """Return the type of a count, which a signed value can add to or scale."""
    return changeable(
        _integer(least, most),
        lambda count, change, context: changed_count(count, change, context, least, most),
    )


def positive(kind: ValueType[float]) -> ValueType[float]:
    """Return a numeric type that refuses 0."""

    def read(value: Any, context: ReadContext) -> float:
        if amount := kind.read(value, context):
            return amount
        raise ValueError("must be more than 0")

    return ValueType(read, kind.shape)


def one_of(*words: str, **synonyms: str) -> ValueType[Any]:
    """Return the type of a keyword. `synonyms` maps other spellings to the `words`."""

    def read(value: Any, context: ReadContext) -> str:
        given = quantities.scalar_text(value, f"one of {', '.join(words)}").lower()
        if given not in words and given not in synonyms:
            raise ValueError(f"{quoted(value)} is not known. {choices(given, words, 20)}")
        return synonyms.get(given, given)

    return ValueType(read, {"enum": [*words, *synonyms]})


def is_word(value: Any, *words: str) -> bool:
    """Return whether a value is one of the words, in any case."""
    return isinstance(value, str) and value.strip().lower() in words


def list_of(item: ValueType[T], *, may_be_empty: bool = False) -> ValueType[tuple[T, ...]]:
    """Return the type of a list. The errors of all its items are reported together."""

    def read(value: Any, context: ReadContext) -> tuple[T, ...]:
        if not isinstance(value, list):
            raise ValueError(f"expected a list, as in [a, b], not {describe_value(value)}")
        if not value and not may_be_empty:
            raise ValueError("is empty. Give at least one item")
        items, problems = [], []
        for index, entry in enumerate(value):
            try:
                items.append(item.read(entry, context))
            except ValueError as error:
                problems += problems_in(error, index)
        raise_any(problems)
        return tuple(items)

    return ValueType(read, {"type": "array", "items": item.shape})


def table_of(key: ValueType[K], item: ValueType[T]) -> ValueType[dict[K, T]]:
    """Return the type of a mapping whose keys the user chooses."""

    def read(value: Any, context: ReadContext) -> dict[K, T]:
        if not isinstance(value, dict):
            raise ValueError(
                f"expected names with values, as in {{a: …}}, not {describe_value(value)}"
            )
        items: dict[K, T] = {}
        problems = []
        for label, entry in value.items():
            try:
                if (name := key.read(label, context)) in items:
                    raise ValueError("is the same as an earlier key. Remove one")
                items[name] = item.read(entry, context)
            except ValueError as error:
                problems += problems_in(error, label)
        raise_any(problems)
        return items

    return ValueType(read, {"type": "object", "additionalProperties": item.shape})


def _text(value: Any) -> str:
    if not isinstance(value, str):
        raise ValueError(f"expected text, not {describe_value(value)}. Put quotes around it")
    return str(value)


def _name(value: Any) -> str:
    if not _text(value).strip():
        raise ValueError("a name cannot be empty")
    if len(value) > 200:
        raise ValueError("a name can have at most 200 characters")
    return str(value)


def _station(value: Any, context: ReadContext) -> int:
    if _text(value) not in context.stations:
        raise ValueError(f"there is no station {quoted(value)}. {choices(value, context.stations)}")
    return context.stations[value]


def _task_class(value: Any, context: ReadContext) -> str:
    if _text(value) not in context.classes:
        raise ValueError(f"there is no class {quoted(value)}. {choices(value, context.classes)}")
    return str(value)


def _changed_share(share: float, change: SignedChange, context: ReadContext) -> float:
    result = share * change.factor
    if result > 1 + 1e-12:
        raise ValueError(
            f"{quoted(change.text)} turns {100 * share:.6g}% into {100 * result:.6g}%, and a share "
            "is at most 100%. Write a smaller change, or the new share without a sign"
        )
    return min(result, 1.0)


TEXT = scalar(_text)
NAME = scalar(_name)
NUMBER = changeable(scalar(quantities.number))
SHARE = changeable(scalar(quantities.share), _changed_share)
TIME = changeable(ValueType(lambda value, context: context.reader.time(value)))
CLOCK_TIME = changeable(ValueType(lambda value, context: context.reader.clock_time(value)))
RATE = changeable(ValueType(lambda value, context: context.reader.rate(value)))
STATION = ValueType(_station)
TASK_CLASS = ValueType(_task_class)
_TRUTH = one_of("true", "false", yes="true", no="false", on="true", off="false")
FLAG = ValueType(
    lambda value, context: _TRUTH.read(value, context) == "true", {"type": ["boolean", "string"]}
)
