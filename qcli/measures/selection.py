"""The choice of the measures, stations and classes that a command reports."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from qcli.errors import InputError, Problem
from qcli.measures.query import Answer, Query
from qcli.model.core import Model
from qcli.model.features import features_of
from qcli.model.measure_registry import MEASURES, SIZE_FEATURES, Measure, parse_measure
from qcli.model.reach import reachable_stations
from qcli.text.quantities import Units
from qcli.text.wording import choices, quoted

# With more pairs of station and class than this, a model is reported by station and by class only.
MAX_PAIRS = 5_000

_DEFAULT_MEASURES = sorted(
    (
        (definition.default, parse_measure(definition.spelling, Units()))
        for definition in MEASURES.values()
        if definition.default
    ),
    key=lambda pair: pair[0].position,
)


class Selection(NamedTuple):
    """The measures, stations and classes asked for. An empty part means the default."""

    measures: Sequence[str] = ()
    stations: Sequence[str] = ()
    classes: Sequence[str] = ()

    @classmethod
    def of(cls, *parts: Sequence[str]) -> "Selection":
        """Build a selection from Python arguments, each of which may be one name or a list."""
        return cls(*([part] if isinstance(part, str) else list(part) for part in parts))


def select_queries(model: Model, selection: Selection, *, brief: bool = False) -> list[Query]:
    """Return a query for each measure, for the system and each station, in total and by class.

    `brief` shortens the default set, for a command that reports on many models.
    """
    measures = parse_measures(model, selection.measures) or default_measures(model, brief=brief)
    places = list(_places(model, selection))
    queries = [
        Query(measure, station, task_class)
        for station, task_class in places
        for measure in measures
        if _has_meaning(model, measure, station, task_class)
    ]
    if not any(selection):
        queries += map(Query.of, model.standards)
    if not queries:
        # A row that says why there is no value is more helpful than no row.
        queries = [Query(m, *place) for place in places for m in measures if place[0] is not None]
    return list({(query, str(query.measure)): query for query in queries}.values())


def parse_measures(model: Model, names: Iterable[str]) -> list[Measure]:
    """Parse the values of `--measure`, or raise `InputError`."""
    try:
        return [parse_measure(name, model.units) for name in names]
    except ValueError as error:
        raise InputError(Problem(str(error), "--measure")) from None


def default_measures(model: Model, *, brief: bool = False) -> list[Measure]:
    """Return the measures to report if none are asked for. `brief` gives the set for a sweep."""
    features = features_of(model)
    shown = {"always"} if brief else {"always", "full"}
    if not brief and len(model.stations) <= 1:
        shown.add("one_station")
    all_infinite = all(map(model.has_infinite_servers, range(len(model.stations))))
    return [
        measure
        for default, measure in _DEFAULT_MEASURES
        if default.where in shown
        and (not default.needs or features.intersection(default.needs))
        and not (all_infinite and measure.kind == "utilization")
    ]


def selection_warnings(model: Model, selection: Selection) -> list[str]:
    """Return warnings about ambiguous measures, and about rows that are left out."""
    found = [text for each in parse_measures(model, selection.measures) for text in each.warnings]
    if omits_pairs(model, selection):
        found.append(
            "The model is too large to list each class at each station. Use --station or --class."
        )
    return found


def omits_pairs(model: Model, selection: Selection) -> bool:
    """Return whether the model is too large to report each class at each station."""
    if selection.stations or selection.classes:
        return False
    if len(model.stations) * len(model.classes) <= MAX_PAIRS:
        return False
    several = len(model.stations) > 1 and len(model.classes) > 1
    return several and sum(map(len, reachable_stations(model))) > MAX_PAIRS


def require_long_run(model: Model) -> None:
    """Raise `InputError` if a model has neither a horizon nor a (periodic) steady state."""
    if model.profiles and model.period is None and model.horizon is None:
        periodic = all(profile.period for profile in model.profiles)
        cause = "the profiles have no common period" if periodic else "a profile has no period"
        raise InputError(
            f"{cause}, so there is no long run to report on. Give --until (such as --until 8h) for "
            "the results up to then, add a period, or see them over time with qcli transient"
        )


def trivial_answers(model: Model, queries: Iterable[Query]) -> dict[Query, Answer]:
    """Answer the queries that need no solver or simulation, as there is nothing to measure."""
    answers = {}
    reached = reachable_stations(model) if len(model.stations) > 1 else [frozenset([0])]
    visited = frozenset().union(*set(reached))
    inactive = set(model.inactive_classes)
    for query in queries:
        kind, station = query.measure.kind, model.station_index.get(query.station or "")
        if query.task_class in inactive:
            answers[query] = _answer_without_tasks(query.measure, "no task of this class arrives")
        elif kind == "utilization" and station is not None and model.has_infinite_servers(station):
            answers[query] = Answer(None, note="infinite servers have no utilization")
        elif station is not None and station not in visited and query.station not in model.nodes:
            answers[query] = _answer_without_tasks(query.measure, "no task comes to this station")
        elif query.measure.dimension == "size" and features_of(model).isdisjoint(SIZE_FEATURES):
            answers[query] = Answer(0.0, "exact", "no-sizes", note="no class has a size")
    return answers


def _answer_without_tasks(measure: Measure, reason: str) -> Answer:
    is_idle = measure == Measure("number_equals", 0)
    value = 1.0 if is_idle else measure.definition.when_empty
    return Answer(None, note=reason) if value is None else Answer(value, "exact", "no-arrivals")


def _places(model: Model, selection: Selection) -> Iterator[tuple[str | None, str | None]]:
    """Yield each pair of station and class to report. None stands for all together."""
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


def _has_meaning(
    model: Model, measure: Measure, station: str | None, task_class: str | None
) -> bool:
    places = measure.definition.places
    if station is None:
        return "system" in places
    if "node" in places and station in model.nodes:
        return task_class is None
    if station not in model.station_index:
        return "group" in places and station in model.group_index
    if "station" not in places:
        return False
    if measure.kind == "utilization":
        return not model.has_infinite_servers(model.station_index[station])
    return measure.kind != "idle_probability" or task_class is None or len(model.classes) == 1


def _check_names(flag: str, names: Sequence[str], known: list[str]) -> None:
    if unknown := set(names).difference(known):
        name = min(unknown, key=names.index)
        raise InputError(Problem(f"there is no {quoted(name)}. {choices(name, known)}", flag))
