"""Which figures a command reports."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from qcli.errors import InputError, Problem
from qcli.measures.query import Answer, Query
from qcli.model.core import Model
from qcli.model.features import features_of
from qcli.model.measure_registry import Measure, parse_measure
from qcli.model.reach import reachable_stations
from qcli.text.quantities import Units
from qcli.text.wording import choices, quoted

# Past so many pairs of station and class, a model is reported by station and by class alone.
MAX_PAIRS = 5_000

_SIZES = {"size", "step_size"}
_DEADLINES = {"patience", "allot", "success", "options"}
# Each default measure, and the features of which a model needs one for it to be of interest.
_DEFAULTS: dict[str, set[str] | None] = {
    "utilization": None,
    "offered_load": None,
    "idle_probability": None,
    "arrival_rate": None,
    "throughput": None,
    "blocking": {"capacity", "sections", "balk"},
    "abandonment": {"patience", "supersede"},
    "success": _DEADLINES,
    "reward_share": {"reward"},
    "wait_probability": None,
    "mean_wait": None,
    "wait_p95": None,
    "mean_response": None,
    "response_p95": None,
    "mean_queue": None,
    "mean_number": None,
    "mean_storage": _SIZES,
}
# In a network few methods give these, and a table of many stations has no room for them.
_ONE_STATION_ONLY = {"idle_probability", "wait_p95", "response_p95", "wait_probability"}
_NOT_IN_BRIEF = {
    *_ONE_STATION_ONLY,
    "offered_load",
    "arrival_rate",
    "throughput",
    "mean_queue",
    "mean_number",
}
_DEFAULT_MEASURES = [(parse_measure(name, Units()), needs) for name, needs in _DEFAULTS.items()]


class Selection(NamedTuple):
    """What the user asked for. An empty part means the default."""

    measures: Sequence[str] = ()
    stations: Sequence[str] = ()
    classes: Sequence[str] = ()

    @classmethod
    def of(cls, *parts: Sequence[str]) -> "Selection":
        """From Python callers, who may give one name in place of a list."""
        return cls(*([part] if isinstance(part, str) else list(part) for part in parts))


def select_queries(model: Model, selection: Selection, *, brief: bool = False) -> list[Query]:
    """Each measure for the whole system and each station, for all classes and each class.

    `brief` shortens the default set, for a command that reports on many models.
    """
    measures = parse_measures(model, selection.measures) or default_measures(model, brief=brief)
    places = list(_places(model, selection))
    queries = [
        Query(measure, station, task_class)
        for station, task_class in places
        for measure in measures
        if _belongs(model, measure, station, task_class)
    ]
    if not any(selection):
        queries += map(Query.of, model.standards)
    if not queries:
        # Better a row that says why there is no value than no row.
        queries = [Query(m, *place) for place in places for m in measures if place[0] is not None]
    return list({(query, str(query.measure)): query for query in queries}.values())


def parse_measures(model: Model, names: Iterable[str]) -> list[Measure]:
    try:
        return [parse_measure(name, model.units) for name in names]
    except ValueError as error:
        raise InputError(Problem(str(error), "--measure")) from None


def default_measures(model: Model, *, brief: bool = False) -> list[Measure]:
    features = features_of(model)
    left_out = _NOT_IN_BRIEF if brief else _ONE_STATION_ONLY if len(model.stations) > 1 else ()
    if all(map(model.has_infinite_servers, range(len(model.stations)))):
        left_out = {*left_out, "utilization"}
    return [
        measure
        for measure, needs in _DEFAULT_MEASURES
        if (needs is None or needs & features) and measure.spelling not in left_out
    ]


def selection_warnings(model: Model, selection: Selection) -> list[str]:
    found = [doubt for each in parse_measures(model, selection.measures) for doubt in each.doubts]
    if omits_pairs(model, selection):
        found.append(
            "The model is too large to list each class at each station. Use --station or --class."
        )
    return found


def omits_pairs(model: Model, selection: Selection) -> bool:
    if selection.stations or selection.classes:
        return False
    if len(model.stations) * len(model.classes) <= MAX_PAIRS:
        return False
    several = len(model.stations) > 1 and len(model.classes) > 1
    return several and sum(map(len, reachable_stations(model))) > MAX_PAIRS


def require_long_run(model: Model) -> None:
    """Refuse a model that never settles into a pattern, unless a horizon is given."""
    if model.profiles and model.period is None and model.horizon is None:
        periodic = all(profile.period for profile in model.profiles)
        cause = "the profiles have no common period" if periodic else "a profile has no period"
        raise InputError(
            f"{cause}, so there is no long run to report on. Give --until (such as --until 8h) for "
            "the figures up to then, add a period, or see them over time with qcli transient"
        )


def trivial_answers(model: Model, queries: Iterable[Query]) -> dict[Query, Answer]:
    """Answers to the figures that need no solver or simulation, as nothing is there to measure."""
    answers = {}
    reached = reachable_stations(model) if len(model.stations) > 1 else [frozenset([0])]
    visited = frozenset().union(*set(reached))
    silent = set(model.inactive_classes)
    for query in queries:
        kind, station = query.measure.kind, model.station_index.get(query.station or "")
        if query.task_class in silent:
            answers[query] = _of_no_tasks(query.measure, "no task of this class arrives")
        elif kind == "utilization" and station is not None and model.has_infinite_servers(station):
            answers[query] = Answer(None, note="endless servers have no utilization")
        elif station is not None and station not in visited and query.station not in model.nodes:
            answers[query] = _of_no_tasks(query.measure, "no task comes to this station")
        elif query.measure.dimension == "size" and not features_of(model) & _SIZES:
            answers[query] = Answer(0.0, "exact", "no-sizes", note="no class has a size")
    return answers


def _of_no_tasks(measure: Measure, reason: str) -> Answer:
    if measure.is_time_average or measure.dimension in ("rate", "count"):
        empty = measure.kind in ("idle_probability", "number_equals") and measure.argument == 0
        return Answer(float(empty), "exact", "no-arrivals")
    return Answer(None, note=reason)


def _places(model: Model, selection: Selection) -> Iterator[tuple[str | None, str | None]]:
    stations = list(dict.fromkeys([*model.station_index, *model.group_index, *model.nodes]))
    classes = [*model.class_index, *model.inactive_classes]
    _check_names("--station", selection.stations, stations)
    _check_names("--class", selection.classes, classes)
    each_class: Sequence[str | None] = selection.classes or [None, *classes]
    if not selection.stations:
        yield from ((None, name) for name in each_class)
    by_class = not omits_pairs(model, selection)
    reached = reachable_stations(model) if by_class and len(model.stations) > 1 else None
    for station in selection.stations or stations:
        index = model.station_index.get(station)
        for name in each_class if by_class and index is not None else [None]:
            if (
                name is None
                or reached is None
                or (name in model.class_index and index in reached[model.class_index[name]])
            ):
                yield station, name


def _belongs(model: Model, measure: Measure, station: str | None, task_class: str | None) -> bool:
    if station is None:
        return not measure.stations_only
    if measure.dimension == "size" and station in model.nodes:
        return task_class is None
    if station not in model.station_index:
        return measure.kind == "utilization" and station in model.group_index
    if measure.kind == "utilization":
        return not model.has_infinite_servers(model.station_index[station])
    return measure.kind != "idle_probability" or task_class is None or len(model.classes) == 1


def _check_names(flag: str, names: Sequence[str], known: list[str]) -> None:
    for name in set(names).difference(known):
        raise InputError(Problem(f"there is no {quoted(name)}. {choices(name, known)}", flag))
