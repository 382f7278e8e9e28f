"""What columns are usually called."""

import re
import unicodedata

# For each role, the most telling name first. A name also matches with any of `_FILLERS` around it.
_SYNONYMS = {
    "arrival": "arrival arrived arrive arrivals queued enqueued enqueue queueentry entered entry "
    "received offered created creation opened open submitted submit requested reported checkin "
    "checkedin ankunft eingang arrivee llegada timestamp datetime calltime ts when time",
    "start": "start servicestart serstart servicestarted servicebegin answered answer connected "
    "connect pickup pickedup accepted started begin began dispatch dispatched assigned seen called "
    "beginn debut inicio",
    "end": "end serviceend serexit serviceexit ended finish finished completed completion complete "
    "departure departed depart resolved solved closed close done hangup disconnect disconnected "
    "released available exit left stop ende fin",
    "wait": "wait waiting waited queuetime qtime timeinqueue queueduration queuewait waitduration "
    "queueing queuing delay timetoanswer speedofanswer wartezeit attente espera",
    "service": "service sertime serviceduration handle handling aht talk talkduration processing "
    "worktime runtime duration length dauer duree duracion",
    "date": "date day datum fecha",
    "class": "class type category queue skill kind topic service klasse typ kategorie tipo",
    "priority": "priority prio urgency severity acuity triage prioritat priorite prioridad",
    "server": "server agent operator assignee assignedto handledby answeredby servedby worker "
    "staff employee technician teller clerk advisor unitid owner mitarbeiter agente",
    "outcome": "outcome disposition result status abandoned abandon answered served ergebnis",
}
_FILLERS = (
    "time at on date datetime timestamp ts dttm dt tm utc local call ticket task job request case "
    "customer patient final id name no number level is of"
)
_UNITS = {
    "ns": "ns nanoseconds",
    "us": "us µs μs microseconds",
    "ms": "ms msec millis milliseconds",
    "s": "s sec secs second seconds sek sekunden",
    "min": "min mins minute minutes minuten",
    "h": "h hr hrs hour hours std stunden",
    "day": "d days",
}
_UNIT_OF = {word: unit for unit, words in _UNITS.items() for word in words.split()}
_CLOCK_WORDS = {"hh", "mm", "ss"}
_IGNORED = frozenset(_FILLERS.split())
SYNONYMS = {role: names.split() for role, names in _SYNONYMS.items()}
_ALL = frozenset(name for names in SYNONYMS.values() for name in names)


def words(name: str) -> list[str]:
    """`WaitTime (s)` gives wait, time, s."""
    plain = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", name[:200]))
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", plain).casefold())


def key(name: str) -> str:
    """What is left of a name when case, spaces and punctuation are set aside."""
    return "".join(words(name)) or name.strip()


def readings(name: str) -> tuple[str, ...]:
    """A column's name in full, then without the words that say nothing of its role."""
    parts = [word for word in words(name) if word not in _UNIT_OF and word not in _CLOCK_WORDS]
    whole = "".join(parts)
    telling = "".join(word for word in parts if word not in _IGNORED)
    if not telling:  # such as "Call Date"
        telling = "".join(w for w in parts if w in ("date", "time", "datetime", "timestamp"))
    return whole, telling, re.sub("(time|date|at|id)$", "", whole)


def is_known(name: str) -> bool:
    return not _ALL.isdisjoint(readings(name))


def unit_in(name: str) -> str | None:
    """The unit of time that a header names, as in `wait_min`."""
    parts = words(name)
    if parts[-2:] in (["hh", "mm"], ["h", "mm"]):
        return "min"
    return _UNIT_OF.get(parts[-1]) if parts else None
