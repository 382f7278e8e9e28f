"""Recognizing the role and the time unit of a column from its name."""

import re
import unicodedata

# For each role, the most specific name comes first. Words in `_FILLERS` are ignored in a name.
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
_FILLER_WORDS = frozenset(_FILLERS.split())
SYNONYMS = {role: names.split() for role, names in _SYNONYMS.items()}
_ALL_SYNONYMS = frozenset(name for names in SYNONYMS.values() for name in names)


def words(name: str) -> list[str]:
    """Split a name into lower-case words: `WaitTime (s)` gives wait, time, s."""
    unaccented = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", name[:200]))
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unaccented).casefold())


def name_key(name: str) -> str:
    """Normalize a name for comparison, by removing case, spaces and punctuation."""
    return "".join(words(name)) or name.strip()


def name_variants(name: str) -> tuple[str, ...]:
    """Return the forms of a name to look up in `SYNONYMS`, from the most to the least exact.

    They are the name without units, without filler words too, and without a suffix such as "time".
    """
    parts = [word for word in words(name) if word not in _UNIT_OF and word not in _CLOCK_WORDS]
    whole = "".join(parts)
    significant = "".join(word for word in parts if word not in _FILLER_WORDS)
    if not significant:  # such as "Call Date"
        significant = "".join(w for w in parts if w in ("date", "time", "datetime", "timestamp"))
    return whole, significant, re.sub("(time|date|at|id)$", "", whole)


def is_known(name: str) -> bool:
    """Whether a name is a synonym of any role."""
    return not _ALL_SYNONYMS.isdisjoint(name_variants(name))


def stated_unit(name: str) -> str | None:
    """Return the time unit that a column name states, as in `wait_min`, or None."""
    parts = words(name)
    if parts[-2:] in (["hh", "mm"], ["h", "mm"]):
        return "min"
    return _UNIT_OF.get(parts[-1]) if parts else None
