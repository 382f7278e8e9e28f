"""Value types that a signed value such as `+15%` or `-2` can change. See `model/signed.py`."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

from qcli.model import signed
from qcli.model.schema.base import ReadContext, ValueType
from qcli.model.signed import SignedChange, SignedValue
from qcli.text.wording import quoted

T = TypeVar("T")


def _scaled(value: Any, change: SignedChange, context: ReadContext) -> Any:
    return signed.scaled(value, change)


def changeable(
    kind: ValueType[T], apply: Callable[[Any, SignedChange, ReadContext], T] = _scaled
) -> ValueType[T]:
    """Let signed values change a value type, by `apply`. By default a percentage scales it."""

    def read(value: Any, context: ReadContext) -> T:
        if not isinstance(value, SignedValue):
            return kind.read(value, context)
        try:
            return changed(value, context)
        except signed.NotAChangeError:
            last = value.changes[-1]
            if not last.has_plus:
                raise
        replacement = kind.read(last.text, context)
        context.warnings.append(last.replacement_warning)
        return replacement

    def changed(value: SignedValue, context: ReadContext) -> T:
        if value.written is None:
            raise signed.NotAChangeError(
                f"{quoted(value)} changes a value, but none is given here. "
                "Use the path at which the value is written, or a value without a sign"
            )
        result = kind.read(value.written, context)
        if result is None or result == math.inf:
            context.warnings.append(value.skipped_warning)
            return result
        for change in value.changes:
            result = apply(result, change, context)
        return result

    return ValueType(read, kind.shape)


def changed_count(
    count: float, change: SignedChange, context: ReadContext, least: int, most: int
) -> int:
    """Return a count after a signed change. Warn if it is rounded; refuse one out of range."""
    result = change.count(count)
    if not least <= result <= most:
        bound = f"at least {least}" if result < least else f"at most {most:,}"
        raise ValueError(
            f"{quoted(change.text)} turns {count:,.0f} into {result:,}, and it must be {bound}. "
            "Write a smaller change"
        )
    if result != change.exact_count(count):
        context.warnings.append(
            f"{change.path}: {change.text} does not give a whole number, so the count is rounded "
            "to the nearest one."
        )
    return result
