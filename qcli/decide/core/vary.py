"""Parsing `--vary PATH=VALUES`, where VALUES is `a,b,c`, `LO..HI` or `LO..HI:N`."""

import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from qcli.errors import InputError, Problem
from qcli.model.io.file import ModelFile
from qcli.model.io.loading import parse_value
from qcli.model.paths import parse_path, split_assignment
from qcli.model.signed import is_signed
from qcli.text import quantities
from qcli.text.wording import quoted

MAX_POINTS = 100_000

_NUMBER = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")
_END = re.compile(rf"([-+]?{_NUMBER.pattern})(\s*[^\d\s:.,][^:,]*)?")
_RANGE = re.compile(r"([^,{\[]+?)\s*\.\.\s*([^,]+?)(?:\s*:\s*(\d+))?")


class ValueRange(NamedTuple):
    """The range `LO..HI`. `unit` is the text that follows each number, such as `/h`."""

    low: float
    high: float
    unit: str = ""
    signed: bool = False  # its values are changes, such as +10% or -2

    def value(self, amount: float) -> int | float | str:
        """What `--set` takes for this amount."""
        amount = float(f"{amount:.12g}")
        number = int(amount) if amount.is_integer() and amount < 1e15 else amount
        if self.signed:
            return f"{number:+}{self.unit}"
        return f"{number}{self.unit}" if self.unit else number


class VarySpec(NamedTuple):
    """One parsed `--vary`. A bare PATH has neither `listed` nor `span`."""

    path: str
    listed: tuple[Any, ...] = ()
    span: ValueRange | None = None
    points: int | None = None  # the N of LO..HI:N

    def values(self) -> tuple[Any, ...]:
        """The values to sweep. Without N, a range gives the whole numbers in it."""
        if self.listed:
            return self.listed
        if self.span is None:
            raise vary_error(
                self.path, f"needs values, as in {self.path}=1,2,4 or =1..5 or =1..2:11"
            )
        low, high = self.span.low, self.span.high
        if self.points is None and not (low.is_integer() and high.is_integer()):
            raise vary_error(
                self.path, "the ends are not whole numbers, so give a number of points: LO..HI:11"
            )
        count = self.points or int(high - low) + 1
        if count > MAX_POINTS:
            raise vary_error(self.path, f"{count:,} points are over the limit of {MAX_POINTS:,}")
        steps = max(count - 1, 1)
        amounts = (low + (high - low) * index / steps for index in range(count))
        # Rounding error must not turn the 0 of a signed range into a tiny change.
        rounded = (0.0 if low < 0 and abs(x) < 1e-12 * (high - low) else x for x in amounts)
        return tuple(dict.fromkeys(map(self.span.value, rounded)))


def parse_vary(text: str) -> VarySpec:
    """Parse the text of one `--vary`."""
    path, values = split_assignment(text)
    try:
        parse_path(path)
        if not values:
            return VarySpec(path)
        if ends := _RANGE.fullmatch(values):
            count = None if ends[3] is None else quantities.whole_number(ends[3], 2, MAX_POINTS)
            return VarySpec(path, span=_span(ends[1], ends[2]), points=count)
    except ValueError as error:
        raise vary_error(path, str(error)) from None
    listed = parse_value(f"[{values}]", f"--vary {path}")
    return VarySpec(path, tuple(map(_as_number, listed))) if listed else VarySpec(path)


def _as_number(value: Any) -> Any:
    is_number = isinstance(value, str) and _NUMBER.fullmatch(value) and len(value) < 30
    if not is_number or re.match(r"0\d", value) or float(value) > 1e300:  # 010 may be a name
        return value
    return int(value) if value.isdecimal() else float(value)


def _span(first: str, last: str) -> ValueRange:
    low, high = _END.fullmatch(first), _END.fullmatch(last)
    if not low or not high:
        raise ValueError(
            f"{quoted(f'{first}..{last}')} is not a range. Write it like 1..5 or 2min..8min:7"
        )
    unit = high[2] or low[2] or ""
    start, end = _amount(low[1]), _amount(high[1])
    signed = is_signed(first) or is_signed(last)
    if signed and any(
        amount and not is_signed(text) for amount, text in ((start, first), (end, last))
    ):
        raise ValueError("only one end has a sign. Give both one, as in -10%..+10%:5, or neither")
    if low[2] and high[2] and low[2].strip() != high[2].strip():
        reader = quantities.QuantityReader("s")
        read = reader.rate if quantities.is_rate(first) else reader.time
        unit, end = low[2], read(last) / read(f"1{low[2]}")
    if start > end:
        raise ValueError("the range runs backwards. Put the lower end first")
    return ValueRange(start, end, unit, signed)


def _amount(text: str) -> float:
    return quantities.number(text.lstrip("+-")) * (-1 if text.startswith("-") else 1)


def override_warnings(file: ModelFile, paths: Iterable[str]) -> Iterator[str]:
    """A warning for each scenario whose own `set` is replaced by the values of these paths."""
    replaced: dict[str, list[str]] = {}
    for path in paths:
        for scenario in file.scenarios_that_set(path):
            replaced.setdefault(scenario, []).append(path)
    for scenario, names in replaced.items():
        yield (
            f"--vary overrides what the scenario {quoted(scenario)} sets for {', '.join(names)}. "
            "A signed value in a scenario, such as -2 or +15%, applies on top of a varied number."
        )


def vary_error(path: str, message: str) -> InputError:
    """An input error about the `--vary` of this path."""
    return InputError(Problem(message, f"--vary {path}".strip()))
