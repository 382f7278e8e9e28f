"""Translating Kendall notation, such as `M/M/3` or `M/G/1/inf/inf/LIFO-PR`, to model data."""

import contextlib
import re
from typing import Any, NamedTuple

from qcli.errors import InputError, Problem
from qcli.model.schema.document import DEFAULT_STATION
from qcli.text import quantities
from qcli.text.wording import choices, quoted

CLASS_NAME = "tasks"

_NOTATION = re.compile(r"(?i)(M|D|GI?|E\w{0,7}|H2?)/[^/.]+(/[^/.]+){1,4}")
_INFINITY_WORDS = ("inf", "∞", "infinity")
_DISCIPLINES = {
    **{
        name: (name, "none")
        for name in ("fcfs", "fifo", "lcfs", "lifo", "siro", "random", "sjf", "ps")
    },
    "lifo-pr": ("lcfs", "resume"),
    "lcfs-pr": ("lcfs", "resume"),
    "edf": ("edf", "none"),
}
# The flag that gives each key its value, so that an error can name the flag.
FLAG_OF_KEY = {
    "arrivals": "--arrivals",
    "think": "--arrivals",
    "service": "--service",
    "patience": "--patience",
}


class KendallFlags(NamedTuple):
    """The values of the flags that go with Kendall notation, as they were given."""

    arrivals: object = None
    service: object = None
    arrival_cv: object = None
    service_cv: object = None
    patience: object = None
    patience_cv: object = None


def is_kendall(text: str) -> bool:
    """Return whether text looks like Kendall notation."""
    return len(text) < 100 and _NOTATION.fullmatch(text.replace(" ", "")) is not None


def kendall_data(notation: str, flags: KendallFlags) -> dict[str, Any]:
    """Return the data of the model file that the notation stands for, or raise `InputError`."""
    try:
        _check_units(flags)
        return _data(notation, flags)
    except ValueError as error:
        raise InputError(Problem(str(error), notation)) from None


def kendall_warnings(flags: KendallFlags) -> list[str]:
    """Warn about ambiguous flags. The model data does not keep how they were written."""
    return [
        f"--{flag}: {warning}"
        for flag in ("service", "patience")
        for warning in quantities.fraction_warnings(str(getattr(flags, flag)))
    ]


def _data(notation: str, flags: KendallFlags) -> dict[str, Any]:
    body, _, impatient = notation.replace(" ", "").lower().partition("+")
    if "/" in impatient:  # M/M/5+M/10 as well as M/M/5/10+M
        impatient, _, rest = impatient.partition("/")
        body = f"{body}/{rest}"
    if body.count("/") < 2:
        raise ValueError("is not Kendall notation. Write it like M/M/3 or M/M/50+M")
    arrival, service, servers, *rest_fields = body.split("/")
    order = rest_fields.pop() if rest_fields and _is_discipline(rest_fields[-1]) else "fcfs"
    if order not in _DISCIPLINES or len(rest_fields) > 2:
        raise ValueError(
            f"{quoted(order)} is not a known discipline. {choices(order, _DISCIPLINES)}"
        )
    capacity, population = [*rest_fields, "inf", "inf"][:2]
    if not servers.isdigit() and servers not in _INFINITY_WORDS:
        raise ValueError(f"{quoted(servers)} is not a number of servers. Write it like M/M/3")
    if flags.patience is not None and not impatient:
        raise ValueError(f"--patience needs +M or +G in the notation, as in {notation}+M")
    if flags.patience_cv is not None and not impatient:
        raise ValueError(f"--patience-cv needs +G in the notation, as in {notation}+G")
    discipline, preemption = _DISCIPLINES[order]
    station = {
        "servers": servers,
        "capacity": capacity,
        "discipline": discipline,
        "preemption": preemption,
    }
    tasks = {"service": _distribution(service, "service", flags.service, flags.service_cv)}
    interarrival = _distribution(arrival, "arrival", flags.arrivals, flags.arrival_cv)
    if population in _INFINITY_WORDS:
        tasks["arrivals"] = interarrival
    else:
        tasks |= {"population": population, "think": interarrival}
    if impatient:
        tasks["patience"] = _distribution(impatient, "patience", flags.patience, flags.patience_cv)
    return {
        "name": notation,
        "stations": {DEFAULT_STATION: station},
        "classes": {CLASS_NAME: tasks},
    }


def _check_units(flags: KendallFlags) -> None:
    """Refuse flags with and without units, while the message can still quote them as typed."""
    has_unit = {}
    for flag in ("arrivals", "service", "patience"):
        reader = quantities.QuantityReader(None)
        with contextlib.suppress(ValueError):  # reported with the flag's other errors
            if reader.mean_time(getattr(flags, flag)):
                has_unit[reader.units.time is not None] = f"--{flag} {getattr(flags, flag)}"
    if len(has_unit) > 1:
        raise ValueError(
            f"{has_unit[True]} has a unit but {has_unit[False]} has none. "
            "Give a unit to all, such as 4min or 12/h, or to none"
        )


def _is_discipline(field: str) -> bool:
    return not field.isdigit() and field not in _INFINITY_WORDS


def _distribution(letter: str, role: str, given: object, cv: object) -> Any:
    """Return the distribution for one letter of the notation and its flags."""
    flag = "--arrivals" if role == "arrival" else f"--{role}"
    if given is None:
        raise ValueError(f"needs {flag}, such as {flag} {'12/h' if role == 'arrival' else '4min'}")
    try:
        mean = _mean_time(str(given), bare_is_rate=role == "arrival")
    except ValueError as error:
        raise ValueError(f"{flag}: {error}") from None
    if letter in ("g", "gi", "h", "h2"):
        if cv is None:
            raise ValueError(f"{letter.upper()} needs --{role}-cv, such as --{role}-cv 1.5")
        family = "hyperexponential" if letter.startswith("h") else "gamma"
        return {"dist": family, "mean": mean, "cv": str(cv)}
    if cv is not None:
        raise ValueError(f"{letter.upper()} fixes the cv. Drop --{role}-cv, or write G")
    if letter in ("m", "d"):
        return {"dist": "exponential" if letter == "m" else "deterministic", "mean": mean}
    if phases := re.fullmatch(r"e_?(\d+)", letter):
        return {"dist": "erlang", "mean": mean, "k": phases[1]}
    raise ValueError(
        f"{quoted(letter.upper())} is not known. Use M, D, G, H2, or E with a count: E2"
    )


def _mean_time(text: str, *, bare_is_rate: bool) -> str:
    """Return a rate or a time as the text of a mean time."""
    reader = quantities.QuantityReader(None)
    mean = reader.mean_time(text, bare_is_rate=bare_is_rate)
    if not 0 < mean < float("inf"):
        raise ValueError("must be more than 0")
    if not quantities.is_rate(text) and (reader.units.time or not bare_is_rate):
        return text
    return f"{mean!r} {reader.units.time or ''}".strip()
