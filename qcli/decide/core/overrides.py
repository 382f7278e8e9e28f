"""`--set` overrides that scale a quantity of the model file and keep its units and notation."""

import json
import math
import re
from collections.abc import Callable, Mapping
from typing import Any

from qcli.text import quantities, shell

Changes = dict[str, Any]  # --set paths and their values

BOUNDARY_DIGITS = 8  # significant digits of an exact boundary of a feasible range
FULL_DIGITS = 15
_LEADING_NUMBER = re.compile(r"([-+]?(?:\d[\d.,_]*|[.,]\d+)(?:[eE][-+]?\d+)?)(.*)")
_TIME_PARAMETERS = ("mean", "sd", "min", "mode", "max", "scale")


def round_significant(value: float, digits: int, towards: float | None = None) -> float:
    """Round to significant digits: to the nearest value, or else in the direction of `towards`."""
    nearest = float(f"{value:.{digits - 1}e}")
    if towards is None or (nearest - value) * (1 if towards > value else -1) >= 0:
        return nearest
    step = 10.0 ** (math.floor(math.log10(value)) - digits + 1)
    return float(f"{nearest + math.copysign(step, towards - value):.{digits - 1}e}")


def round_conservatively(boundary: float, error: float | None, towards: float) -> list[float]:
    """Rounded values to try near a boundary, on its feasible side, which is `towards`.

    Next to an exact boundary the first value passes unless the range is narrow. Next to a simulated
    one, the values move further away until a simulation can confirm one.
    """
    if error is None:
        found = [
            round_significant(boundary, digits, towards) for digits in (3, 4, 6, BOUNDARY_DIGITS)
        ]
    else:
        step = 1 + max(error / boundary, 0.005)
        ratios = (step ** (power if towards > boundary else -power) for power in (1, 2, 4, 8))
        found = [round_significant(boundary * ratio, 3, towards) for ratio in ratios]
    low, high = sorted((boundary, towards))
    return list(dict.fromkeys(value for value in found if low <= value <= high))


def int_if_whole(value: float) -> int | float:
    """The value as an int if it is whole, so that it prints without a decimal point."""
    return int(value) if value == int(value) and value < 1e15 else value


def scale_quantity(written: object, factor: float, digits: int, *, up: bool) -> str:
    """Multiply a quantity such as `12 kbit/s` by a factor, and round it up or down."""
    parts = _LEADING_NUMBER.fullmatch(quantities.scalar_text(written, "a quantity"))
    assert parts, written  # the model was read from it
    amount = quantities.number(parts[1]) * factor
    if amount and digits < FULL_DIGITS:
        amount = round_significant(amount, 10)  # drop rounding error first
        amount = round_significant(amount, digits, towards=math.inf if up else 0.0)
    return f"{int_if_whole(amount)}{parts[2]}"


def scale_speed(written: Any, factor: float, digits: int) -> Any:
    """Scale a speed, a profile of speeds or a link's capacity, rounding up. Its default is 1."""
    value = map_profile(written or "1", lambda step: scale_quantity(step, factor, digits, up=True))
    return number_if_unitless(value)


def scale_arrivals(written: Any, factor: float, digits: int, *, bare_is_rate: bool) -> Any:
    """Scale the rate of `arrivals` or `think` by a factor, rounding the rate down.

    `bare_is_rate` says whether a number without a unit is a rate or a time.
    """
    if isinstance(written, dict) and "profile" in written:
        return map_profile(
            written, lambda rate: scale_arrivals(rate, factor, digits, bare_is_rate=True)
        )
    if isinstance(written, dict):
        return _scale_distribution(written, factor, digits)
    text = quantities.scalar_text(written, "a time or a rate")
    bare = not re.search(r"[^\d.,_eE+-]", text)
    if quantities.is_rate(text) or (bare and bare_is_rate):
        return scale_quantity(text, factor, digits, up=False)
    if ":" in text or re.search(r"[^\W\d_eE] ?\d", text):  # 00:04:30 or 1h30m
        text = f"{quantities.seconds(text)} s"
    return scale_quantity(text, 1 / factor, digits, up=True)


def _scale_distribution(distribution: dict[str, Any], factor: float, digits: int) -> dict[str, Any]:
    def longer(value: Any) -> Any:
        return scale_arrivals(value, factor, digits, bare_is_rate=False)

    changed = {key: longer(distribution[key]) for key in _TIME_PARAMETERS if key in distribution}
    if "rate" in distribution:
        changed["rate"] = scale_quantity(distribution["rate"], factor, digits, up=False)
    changed |= {
        key: list(map(longer, distribution[key]))
        for key in ("values", "parts")
        if key in distribution
    }
    return distribution | changed


def map_profile(written: Any, change: Callable[[str], object]) -> Any:
    """Apply `change` to a plain value, or to each step of a profile."""
    if not isinstance(written, dict):
        return change(written)
    return written | {"profile": {at: change(step) for at, step in written["profile"].items()}}


def number_if_unitless(value: Any) -> Any:
    """Convert text without a unit to a number, so that JSON shows it as one."""
    try:
        return int_if_whole(float(value))
    except (TypeError, ValueError):
        return value


def as_flags(changes: Mapping[str, Any]) -> list[str]:
    """One `--set` for each change, quoted for a shell."""
    return [shell.flag("--set", f"{path}={_as_yaml(value)}") for path, value in changes.items()]


def value_text(value: Any) -> str:
    """A value on one line, as it is shown in a table."""
    return _flow_yaml(value) if isinstance(value, dict | list) else str(value)


def _as_yaml(value: Any) -> str:
    """The text that `--set` reads back as this value."""
    if isinstance(value, str) and not re.fullmatch(r"(?!null$)[\w.+-](.*\S)?", value):
        return _flow_yaml(value)
    return value_text(value)


def _flow_yaml(value: Any) -> str:
    """The value in YAML's one-line flow style."""
    if isinstance(value, dict):
        items = (f"{_flow_yaml(key)}: {_flow_yaml(item)}" for key, item in value.items())
        return "{" + ", ".join(items) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_flow_yaml, value)) + "]"
    text = str(value)
    plain = re.fullmatch(r"\w([\w ./%+-]*[\w%])?", text, re.ASCII) and text.lower() != "null"
    if plain:
        return text
    quoted = json.dumps(text, ensure_ascii=False)
    return "".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in quoted)
