"""What every part of the schema is built from."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, Self, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError
from pydantic_core import core_schema

from qcli.model import signed
from qcli.model.signed import Change, Signed
from qcli.model.validation import KeyProblem, ValidationErrors, problems_in, raise_any
from qcli.text import quantities
from qcli.text.quantities import QuantityReader
from qcli.text.wording import choices, quoted, suggestion

T = TypeVar("T", covariant=True)
Json = dict[str, Any]

SCALAR: Json = {"type": ["string", "number"]}


@dataclass(slots=True)
class Scope:
    """What a value's meaning can depend on."""

    reader: QuantityReader
    # Known before anything else is read, so that a wrong name is reported beside other faults.
    stations: Mapping[str, int]
    classes: Collection[str]
    amount: Callable[[object], float] = quantities.number  # what a distribution's values are
    depth: int = 0
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Value(Generic[T]):
    """A kind of value: how to read it, and its JSON Schema. It annotates the field of a `Spec`."""

    read: Callable[[Any, Scope], T]
    shape: Json = field(default_factory=lambda: SCALAR)

    def about(self, description: str) -> "Value[T]":
        return Value(self.read, {**self.shape, "description": description})

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> core_schema.CoreSchema:
        return core_schema.with_info_plain_validator_function(
            lambda value, info: self.read(value, info.context)
        )

    def __get_pydantic_json_schema__(self, schema: Any, handler: Any) -> Json:
        return dict(self.shape)


class Spec(BaseModel):
    """A mapping with fixed keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    @classmethod
    def read(cls, value: Any, scope: Scope) -> Self:
        if not isinstance(value, dict):
            keys = ", ".join(cls.written_keys()[:4])
            raise ValueError(f"expected keys with values ({keys}, …), not {_described(value)}")
        if None in value.values():
            value = {k: v for k, v in value.items() if v is not None or k not in cls.written_keys()}
        if Signed in map(type, value.values()):
            value = cls._with_defaults_to_change(value, scope)
        try:
            spec = cls.model_validate(value, context=scope)
        except ValidationError as error:
            raise ValidationErrors(cls._faults(error, value)) from None
        raise_any(((key,), message) for key, message in spec.conflicts())
        return spec

    @classmethod
    def _with_defaults_to_change(cls, value: dict[str, Any], scope: Scope) -> dict[str, Any]:
        """A signed value at a key that is left out applies to the key's default, if it has one."""
        value = dict(value)
        for key, info in cls.model_fields.items():
            item = value.get(key)
            if not isinstance(item, Signed) or item.written is not None:
                continue
            if type(info.default) in (int, float):
                value[key] = Signed.of(item.changes, str(info.default), is_optional=False)
            elif item.is_optional:
                scope.warnings.append(item.skipped_warning)
                del value[key]
        return value

    @classmethod
    def written_keys(cls) -> list[str]:
        return [info.alias or name for name, info in cls.model_fields.items()]

    def conflicts(self) -> Iterator[tuple[str, str]]:
        """(key, message) for the keys that are each sound but do not go together."""
        return iter(())

    @classmethod
    def _faults(cls, error: ValidationError, value: dict[str, Any]) -> Iterator[KeyProblem]:
        unknown = list(value.keys() - set(cls.written_keys()))
        for detail in error.errors(include_url=False, include_input=False):
            path = detail["loc"]
            if detail["type"] == "extra_forbidden":
                hint = (
                    choices(path[0], cls.written_keys(), 30) if len(unknown) < 100 else "Remove it"
                )
                spaced = ":" in str(path[0]) and not value.get(str(path[0]))
                yield path, f"unknown key. {'Put a space after the colon' if spaced else hint}"
            elif detail["type"] != "missing":
                yield from problems_in(detail.get("ctx", {}).get("error", error), *path)
            elif not suggestion(path[0], unknown[:100]):  # else its misspelling is the fault
                yield path, "is missing. Add it"


def use(name: str) -> Json:
    """A reference to the schema of a `Spec`, which `json_schema.py` resolves."""
    return {"use": name}


def any_of(*shapes: Json) -> Json:
    return {"anyOf": list(shapes)}


def part(spec: type[Spec]) -> Value[Any]:
    return Value(spec.read, use(spec.__name__))


def scalar(read: Callable[[Any], T]) -> Value[T]:
    return Value(lambda value, scope: read(value))


def _scaled(value: Any, change: Change, scope: Scope) -> Any:
    return signed.scaled(value, change)


def changeable(kind: Value[T], apply: Callable[[Any, Change, Scope], T] = _scaled) -> Value[T]:
    """A kind of value that `+15%` or `-2` can change. By default a percentage scales it."""

    def read(value: Any, scope: Scope) -> T:
        if not isinstance(value, Signed):
            return kind.read(value, scope)
        try:
            return changed(value, scope)
        except signed.NotAChangeError:
            last = value.changes[-1]
            if not last.has_plus:
                raise
        replacement = kind.read(last.text, scope)
        scope.warnings.append(last.replacement_warning)
        return replacement

    def changed(value: Signed, scope: Scope) -> T:
        if value.written is None:
            raise signed.NotAChangeError(
                f"{quoted(value)} changes a value, but none is given here. "
                "Use the path at which the value is written, or a value without a sign"
            )
        result = kind.read(value.written, scope)
        if result is None or result == math.inf:
            scope.warnings.append(value.skipped_warning)
            return result
        for change in value.changes:
            result = apply(result, change, scope)
        return result

    return Value(read, kind.shape)


def changed_count(count: float, change: Change, scope: Scope, least: int, most: int) -> int:
    """A count after a signed change. Warns if it is rounded; refuses one out of range."""
    result = change.count(count)
    if not least <= result <= most:
        bound = f"at least {least}" if result < least else f"at most {most:,}"
        raise ValueError(
            f"{quoted(change.text)} turns {count:,.0f} into {result:,}, and it must be {bound}. "
            "Write a smaller change"
        )
    if result != change.exact_count(count):
        scope.warnings.append(
            f"{change.path}: {change.text} does not give a whole number, so the count is rounded "
            "to the nearest one."
        )
    return result


def ordinal(least: int, most: int) -> Value[int]:
    """A whole number that is not a count, so that a signed value cannot change it."""

    def refuse(rank: int, change: Change, scope: Scope) -> int:
        raise signed.NotAChangeError(f"{quoted(change.text)} is no rank. Write one without a sign")

    return changeable(_integer(least, most), refuse)


def _integer(least: int, most: int) -> Value[int]:
    shape = {"type": ["integer", "string"], "minimum": least, "maximum": most}
    return Value(lambda value, scope: quantities.whole_number(value, least, most), shape)


def whole(least: int, most: int) -> Value[int]:
    """A count."""
    return changeable(
        _integer(least, most),
        lambda count, change, scope: changed_count(count, change, scope, least, most),
    )


def positive(kind: Value[float]) -> Value[float]:
    def read(value: Any, scope: Scope) -> float:
        if amount := kind.read(value, scope):
            return amount
        raise ValueError("must be more than 0")

    return Value(read, kind.shape)


def word(*words: str, **synonyms: str) -> Value[Any]:
    def read(value: Any, scope: Scope) -> str:
        given = quantities.scalar_text(value, f"one of {', '.join(words)}").lower()
        if given not in words and given not in synonyms:
            raise ValueError(f"{quoted(value)} is not known. {choices(given, words, 20)}")
        return synonyms.get(given, given)

    return Value(read, {"enum": [*words, *synonyms]})


def is_word(value: Any, *words: str) -> bool:
    return isinstance(value, str) and value.strip().lower() in words


def list_of(item: Value[T], *, may_be_empty: bool = False) -> Value[tuple[T, ...]]:
    def read(value: Any, scope: Scope) -> tuple[T, ...]:
        if not isinstance(value, list):
            raise ValueError(f"expected a list, as in [a, b], not {_described(value)}")
        if not value and not may_be_empty:
            raise ValueError("is empty. Give at least one item")
        items, faults = [], []
        for index, entry in enumerate(value):
            try:
                items.append(item.read(entry, scope))
            except ValueError as error:
                faults += problems_in(error, index)
        raise_any(faults)
        return tuple(items)

    return Value(read, {"type": "array", "items": item.shape})


K = TypeVar("K")


def table_of(key: Value[K], item: Value[T]) -> Value[dict[K, T]]:
    """A mapping whose keys are the user's own."""

    def read(value: Any, scope: Scope) -> dict[K, T]:
        if not isinstance(value, dict):
            raise ValueError(f"expected names with values, as in {{a: …}}, not {_described(value)}")
        items: dict[K, T] = {}
        faults = []
        for label, entry in value.items():
            try:
                if (name := key.read(label, scope)) in items:
                    raise ValueError("is the same as an earlier key. Remove one")
                items[name] = item.read(entry, scope)
            except ValueError as error:
                faults += problems_in(error, label)
        raise_any(faults)
        return items

    return Value(read, {"type": "object", "additionalProperties": item.shape})


def _text(value: Any) -> str:
    if not isinstance(value, str):
        raise ValueError(f"expected text, not {_described(value)}. Put quotes round it")
    return str(value)


def _name(value: Any) -> str:
    if not _text(value).strip():
        raise ValueError("a name cannot be empty")
    if len(value) > 200:
        raise ValueError("a name can have at most 200 characters")
    return str(value)


def _station(value: Any, scope: Scope) -> int:
    if _text(value) not in scope.stations:
        raise ValueError(f"there is no station {quoted(value)}. {choices(value, scope.stations)}")
    return scope.stations[value]


def _task_class(value: Any, scope: Scope) -> str:
    if _text(value) not in scope.classes:
        raise ValueError(f"there is no class {quoted(value)}. {choices(value, scope.classes)}")
    return str(value)


def _described(value: Any) -> str:
    if isinstance(value, str) and value:
        return quoted(value)
    return (
        "a list"
        if isinstance(value, list)
        else "a mapping"
        if isinstance(value, dict)
        else "nothing"
    )


def _changed_share(share: float, change: Change, scope: Scope) -> float:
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
TIME = changeable(Value(lambda value, scope: scope.reader.time(value)))
CLOCK_TIME = changeable(Value(lambda value, scope: scope.reader.clock_time(value)))
RATE = changeable(Value(lambda value, scope: scope.reader.rate(value)))
STATION = Value(_station)
TASK_CLASS = Value(_task_class)
_TRUTH = word("true", "false", yes="true", no="false", on="true", off="false")
FLAG = Value(
    lambda value, scope: _TRUTH.read(value, scope) == "true", {"type": ["boolean", "string"]}
)
