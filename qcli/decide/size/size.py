"""The least staff, room or capacity that meets every standard in every scenario."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

from qcli.decide.core.constraints import require_standards
from qcli.decide.core.evaluator import Evaluator, OutOfTimeError
from qcli.decide.core.overload import overload_text, overloaded_station
from qcli.decide.core.overrides import Changes
from qcli.decide.core.wording import OVERALL_VERDICTS
from qcli.decide.search.variables import IntegerVariable, server_variables
from qcli.decide.size.by_interval import StaffingOptions, size_by_interval
from qcli.decide.size.counts import size_counts
from qcli.decide.size.result import Sizing, SizingOutcome
from qcli.decide.size.speeds import size_net, size_speed
from qcli.errors import InputError, Problem
from qcli.evaluate.flags import errors_for_flag
from qcli.measures.result import warnings_of
from qcli.measures.selection import require_long_run
from qcli.model.core import Model
from qcli.model.io.file import ModelFile
from qcli.model.io.loading import ModelSource, as_model_file
from qcli.model.paths import parse_path, split_assignment
from qcli.simulation.settings import Settings
from qcli.text import quantities, shell
from qcli.text.wording import choices, quoted

Quantity = str | float | None
_KEPT_FOR_WARNINGS = 0.05  # of the time limit
_WHAT_VARIES = (
    "size varies stations.NAME.servers, stations.NAME.capacity, stations.NAME.capacity.CLASS, "
    "stations.NAME.speed, network.links.N.capacity or pace. For anything else use qcli sweep"
)


def size(
    model: ModelSource,
    vary: Sequence[str] = (),
    *,
    interval: Quantity = None,
    shift: Quantity = None,
    shrinkage: Quantity = None,
    budget: Quantity = None,
    settings: Settings | None = None,
) -> Sizing:
    """By default it sizes the servers of every station, or the links of a message net.

    `vary` names other paths. The rest are as the flags of the same names.
    """
    file, judge = as_model_file(model), Evaluator(settings or Settings())
    models = file.models()
    if budget is None:
        require_standards(models, "size")
    for scenario in models:
        require_long_run(scenario)
    paths = _paths(file, [vary] if isinstance(vary, str) else vary)
    terms = _terms(models[0], interval, shift, shrinkage)
    try:
        with judge.keeping(_KEPT_FOR_WARNINGS):
            found = _search(file, judge, paths, terms, budget)
    except OutOfTimeError:
        found = SizingOutcome("undecided", note=judge.cut_short_note())
    warnings = list(found.warnings)
    if found.best:
        models = file.trying([found.best]).models()  # a key may have an effect only with the answer
        warnings += _overridden(file, found.best)
        with judge.interruptible():
            warnings += _overloads(file, judge, found.best) if found.verdict != "fail" else ()
    first = file.scenarios[0]
    return Sizing(
        command="size",
        model=file.name,
        time_unit=file.time_unit,
        results=tuple(found.rows),
        warnings=(*warnings_of(models), *dict.fromkeys(warnings)),
        run=judge.total_run(),
        verdict=OVERALL_VERDICTS[found.verdict],
        best=found.best,
        cost=found.cost,
        note=found.note,
        proved=found.verdict != "undecided" and found.searched is None,
        searched=found.searched,
        short=tuple(found.short),
        staffing=tuple(found.staffing),
        roster=tuple(found.roster),
        before={path: file.value_at(path, first) for path in found.best or ()},
        units=models[0].units,
        is_net=models[0].net is not None,
        confidence=judge.settings.confidence,
        interrupted=judge.interrupted,
    )


def _overridden(file: ModelFile, best: Changes) -> Iterator[str]:
    """Warnings for the values of scenarios and of `--set` that the answer replaces."""
    for path in best:
        is_count = not _is_speed(path)
        for scenario in file.scenarios_that_set(path):
            signed = _as_signed(file, path, scenario) if is_count else "-10%"
            yield (
                f"The scenario {quoted(scenario)} sets {path}, but the answer replaces that "
                f"value, so the scenario was not judged with it. To apply a change on top of the "
                f"answer, write it with a sign, as in {path}: {signed}"
            )
        if file.is_overridden(path):
            example = shell.flag("--set", f"{path}={'-2' if is_count else '-10%'}")
            yield (
                f"--set gives {path} a value, but the answer replaces it. To apply a change on "
                f"top of the answer, write it with a sign, as in {example}"
            )


def _as_signed(file: ModelFile, path: str, scenario: str) -> str:
    """A scenario's count as a change from the file's own; an example if it is no plain count."""
    with suppress(InputError, TypeError, ValueError):
        if change := int(file.value_at(path, scenario)) - int(file.value_at(path) or 1):
            return f"{change:+}"
    return "-2"


def _overloads(file: ModelFile, judge: Evaluator, best: Changes) -> Iterator[str]:
    """Warnings for the scenarios in which the answer leaves a station overloaded."""
    for scenario in file.scenarios:
        where = f" in the scenario {quoted(scenario)}" if len(file.scenarios) > 1 else ""
        try:
            if station := overloaded_station(judge, file.build(scenario, best)):
                yield f"With this answer{where}, {overload_text(station)}."
        except OutOfTimeError:
            yield judge.cut_short_note("The check for queues that no standard covers")
            return


def _search(
    file: ModelFile, judge: Evaluator, paths: list[str], terms: StaffingOptions, budget: Quantity
) -> SizingOutcome:
    models = file.models()
    first, speeds = models[0], [path for path in paths if _is_speed(path)]
    all_links = first.net and (not paths or paths == file.expand_path("network.links.*.capacity"))
    if not all_links:
        _refuse("--budget", budget is not None, "is for the links of a message net, all together")
    if all_links or speeds:
        _refuse("--vary", not all_links and len(paths) > 1, "takes a speed alone; pace moves all")
        _refuse_terms(terms, servers=False)
        return size_net(file, judge, budget) if all_links else size_speed(file, judge, paths[0])
    knobs = [knob for path in paths for knob in _knobs(models, path)] if paths else _servers(models)
    stations = [knob.station for knob in knobs if knob == IntegerVariable("servers", knob.station)]
    on_shifts = any(k.station_in(m).shifts for k in knobs if k.lever == "servers" for m in models)
    by_interval = on_shifts or terms.interval or terms.shift or not paths
    if by_interval and any(model.profiles for model in models) and len(stations) == len(knobs):
        return size_by_interval(file, judge, stations, terms)
    _refuse("--vary", on_shifts, "servers on shifts are sized alone. Give only them to --vary")
    _refuse_terms(terms, servers=any(knob.lever == "servers" for knob in knobs))
    return size_counts(file, judge, knobs, terms.shrinkage)


def _paths(file: ModelFile, given: Sequence[str]) -> list[str]:
    paths: list[str] = []
    for text in given:
        path, values = split_assignment(text)
        _refuse("--vary", values is not None, "takes only a path here: size finds the value")
        paths += file.expand_path(path, file.scenarios[0])
    return list(dict.fromkeys(paths))


def _is_speed(path: str) -> bool:
    match parse_path(path):
        case ("pace",) | ("stations", _, "speed") | ("network", "links", _, "capacity"):
            return True
    return False


def _servers(models: list[Model]) -> list[IntegerVariable]:
    knobs = [knob for station in models[0].stations for knob in server_variables(station)]
    if not knobs:
        raise InputError(f"every station has endless servers. With --vary, {_WHAT_VARIES}")
    return _alike(models, knobs)


def _knobs(models: list[Model], path: str) -> list[IntegerVariable]:
    model, flag = models[0], f"--vary {path}"
    match parse_path(path):
        case ("stations", str(name), *rest) if name in model.station_index and not model.net:
            station = model.stations[model.station_index[name]]
        case _:
            raise InputError(Problem(_WHAT_VARIES, flag))
    match rest:
        case ["servers"]:
            return _alike(models, server_variables(station) or [IntegerVariable("servers", name)])
        case ["servers", str(group), "count"] if station.groups:
            return _alike(models, [IntegerVariable("servers", name, int(group))])
        case ["capacity"]:
            _refuse(flag, station.servers == float("inf"), "endless servers need no room to wait")
            return [IntegerVariable("room", name)]
        case ["capacity", str(tasks)]:
            known = model.class_index
            _refuse(
                flag, tasks not in known, f"there is no {quoted(tasks)}. {choices(tasks, known)}"
            )
            return [IntegerVariable("room", name, tasks)]
    raise InputError(Problem(_WHAT_VARIES, flag))


def _alike(models: list[Model], knobs: list[IntegerVariable]) -> list[IntegerVariable]:
    """One answer serves all the scenarios, so they must have the same groups of servers."""
    for name in dict.fromkeys(knob.station for knob in knobs):
        shapes = {
            name in model.station_index
            and (len(IntegerVariable("servers", name).station_in(model).groups),)
            for model in models
        }
        if len(shapes) > 1:
            raise InputError(f"the scenarios staff {quoted(name)} differently. Use --scenario")
    return knobs


def _terms(
    model: Model, interval: Quantity, shift: Quantity, shrinkage: Quantity
) -> StaffingOptions:
    lengths = []
    for flag, given in (("--interval", interval), ("--shift", shift)):
        with errors_for_flag(flag):
            lengths.append(None if given is None else model.units.duration(given))
        _refuse(flag, lengths[-1] == 0, "must be more than 0")
    with errors_for_flag("--shrinkage"):
        away = quantities.share(shrinkage or 0)
    _refuse("--shrinkage", away == 1, "would leave nobody at the desk. It must be under 100%")
    return StaffingOptions(lengths[0], lengths[1], away)


def _refuse_terms(terms: StaffingOptions, *, servers: bool) -> None:
    needs_a_day = "is for sizing the servers of a model with a profile, interval by interval"
    _refuse("--interval", terms.interval is not None, needs_a_day)
    _refuse("--shift", terms.shift is not None, needs_a_day)
    _refuse("--shrinkage", bool(terms.shrinkage) and not servers, "is for sizing servers")


def _refuse(flag: str, wrong: bool, message: str) -> None:
    if wrong:
        raise InputError(Problem(message, flag))
