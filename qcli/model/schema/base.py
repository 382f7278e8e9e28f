"""The base of the schema: a `Spec` is a mapping with fixed keys, each with a `ValueType`."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, Self, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError
from pydantic_core import core_schema

from qcli.model.signed import SignedValue
from qcli.model.validation import KeyProblem, ValidationErrors, problems_in, raise_any
from qcli.text import quantities
from qcli.text.quantities import QuantityReader
from qcli.text.wording import choices, quoted, suggestion

T = TypeVar("T", covariant=True)
JsonSchema = dict[str, Any]

SCALAR: JsonSchema = {"type": ["string", "number"]}


@dataclass(slots=True)
class ReadContext:
    """What the meaning of a value can depend on, and the warnings found while reading."""

    reader: QuantityReader
    # Known before anything else is read, so that a wrong name is reported with the other errors.
    stations: Mapping[str, int]
    classes: Collection[str]
    amount: Callable[[object], float] = quantities.number  # reads a distribution's values
    depth: int = 0  # of nested routes and mixtures
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class ValueType(Generic[T]):
    """How to read one type of value, and its JSON Schema. It annotates a field of a `Spec`."""

    read: Callable[[Any, ReadContext], T]
    shape: JsonSchema = field(default_factory=lambda: SCALAR)

    def described(self, description: str) -> "ValueType[T]":
        """Return the same type with a description, which editors show."""
        return ValueType(self.read, {**self.shape, "description": description})

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> core_schema.CoreSchema:
        return core_schema.with_info_plain_validator_function(
            lambda value, info: self.read(value, info.context)
        )

    def __get_pydantic_json_schema__(self, schema: Any, handler: Any) -> JsonSchema:
        return dict(self.shape)


class Spec(BaseModel):
    """A mapping with fixed keys. A subclass's `title` is its name in `qcli schema`."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    @classmethod
    def read(cls, value: Any, context: ReadContext) -> Self:
        """Read and check a mapping. Raises ValueError, or `ValidationErrors` for its keys."""
        if not isinstance(value, dict):
            keys = ", ".join(cls.written_keys()[:4])
            raise ValueError(f"expected keys with values ({keys}, …), not {describe_value(value)}")
        if None in value.values():
            value = {k: v for k, v in value.items() if v is not None or k not in cls.written_keys()}
        if SignedValue in map(type, value.values()):
            value = cls._with_defaults_to_change(value, context)
        try:
            spec = cls.model_validate(value, context=context)
        except ValidationError as error:
            raise ValidationErrors(cls._problems(error, value)) from None
        raise_any(((key,), message) for key, message in spec.conflicts())
        return spec

    @classmethod
    def _with_defaults_to_change(
        cls, value: dict[str, Any], context: ReadContext
    ) -> dict[str, Any]:
        """Apply a signed value at an omitted key to the key's default, if it has one."""
        value = dict(value)
        for key, info in cls.model_fields.items():
            item = value.get(key)
            if not isinstance(item, SignedValue) or item.written is not None:
                continue
            if type(info.default) in (int, float):
                value[key] = SignedValue.of(item.changes, str(info.default), is_optional=False)
            elif item.is_optional:
                context.warnings.append(item.skipped_warning)
                del value[key]
        return value

    @classmethod
    def definition_name(cls) -> str:
        """Return the name under `definitions` in `qcli schema`. Released names must not change."""
        return cls.model_config.get("title") or cls.__name__

    @classmethod
    def written_keys(cls) -> list[str]:
        """Return the keys as they are spelled in a file."""
        return [info.alias or name for name, info in cls.model_fields.items()]

    def conflicts(self) -> Iterator[tuple[str, str]]:
        """Yield (key, message) for keys that are each valid but do not go together."""
        return iter(())

    @classmethod
    def _problems(cls, error: ValidationError, value: dict[str, Any]) -> Iterator[KeyProblem]:
        """Translate Pydantic's errors into messages with a cause and a fix."""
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
            elif not suggestion(path[0], unknown[:100]):  # else it is reported as misspelled
                yield path, "is missing. Add it"


def spec_ref(definition: str) -> JsonSchema:
    """Return a reference to a `Spec` by its definition name, which `json_schema.py` resolves."""
    return {"use": definition}


def any_of(*shapes: JsonSchema) -> JsonSchema:
    """Return the JSON Schema of a value that may have any of several shapes."""
    return {"anyOf": list(shapes)}


def nested(spec: type[Spec]) -> ValueType[Any]:
    """Return the value type of a mapping with the keys of `spec`."""
    return ValueType(spec.read, spec_ref(spec.definition_name()))


def describe_value(value: Any) -> str:
    """Describe a value of the wrong type, for an error message."""
    if isinstance(value, list):
        return "a list"
    if isinstance(value, dict):
        return "a mapping"
    return quoted(value) if isinstance(value, str) and value else "nothing"
