"""`size`: the fewest servers, or the least capacity or speed, that meets every standard."""

from collections.abc import Iterator, Sequence

from qcli.decide.core.constraints import require_standards
from qcli.decide.core.evaluator import Evaluator
from qcli.decide.core.overload import overloaded_station
from qcli.decide.core.overrides import Changes
from qcli.decide.core.standard_rows import OVERALL_VERDICTS
from qcli.decide.core.timeout import OutOfTimeError
from qcli.decide.core.wording import cut_short_text
from qcli.decide.search.variables import IntegerVariable, server_variables
from qcli.decide.size import messages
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
from qcli.text import quantities
from qcli.text.wording import choices, quoted

Quantity = str | float | None
_RESERVED_FOR_WARNINGS = 0.05  # of the time limit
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
    """Find the least that meets every standard in every scenario, as `qcli size` does.

    By default it sizes the servers of every station at the least total cost, interval by interval
    if the model has a profile. For a message net it sizes the capacities of the links.

    Parameters
    ----------
    model : str, path, mapping or ModelFile
        The model, in any form that `qcli.load` accepts.
    vary : sequence of str
        The paths to size instead, such as "stations.desk.capacity" or "pace".
    interval : str or float, optional
        How often the staff may change, such as "30 min".
    shift : str or float, optional
        The length of a shift. If it is given, the result includes a roster.
    shrinkage : str or float, optional
        The fraction of scheduled time that is spent away from the desk, such as "30%".
    budget : str or float, optional
        A total capacity to split among the links of a message net.
    settings : Settings, optional
        The seed, confidence level and time limit. The limit is for the whole call.

    Returns
    -------
    Result
        `best` maps each path to its value, or is None if nothing was seen to pass. `verdict` is
        "compatible", "incompatible" or "undecided", and `proved` says whether the answer is shown
        to be the least. `results` has the standards' rows at the answer, `short` has them one step
        below it, and `staffing` and `roster` have the people by interval and by shift.

    Raises
    ------
    InputError
        If the model is invalid, has no standards and no `budget`, or cannot be sized at a path.

    Examples
    --------
    >>> import qcli
    >>> model = {
    ...     "stations": {"desk": {}},
    ...     "classes": {"calls": {"arrivals": "200/h", "service": "3 min"}},
    ...     "standards": [{"measure": "wait_within(20 s)", "min": "80%"}],
    ... }
    >>> result = qcli.size(model, shrinkage="30%")
    >>> result.best, result.proved
    ({'stations.desk.servers': 14}, True)
    >>> result.staffing[0].scheduled
    20
    """
    file, evaluator = as_model_file(model), Evaluator(settings or Settings())
    models = file.models()
    if budget is None:
        require_standards(models, "size")
    for scenario in models:
        require_long_run(scenario)
    paths = _paths(file, [vary] if isinstance(vary, str) else vary)
    options = _staffing_options(models[0], interval, shift, shrinkage)
    try:
        with evaluator.reserving(_RESERVED_FOR_WARNINGS):
            found = _search(file, evaluator, paths, options, budget)
    except OutOfTimeError:
        found = SizingOutcome("undecided", note=cut_short_text(interrupted=evaluator.interrupted))
    warnings = list(found.warnings)
    if found.best:
        models = file.trying([found.best]).models()  # a key may have an effect only with the answer
        for path in found.best:
            warnings += messages.replaced_values(file, path, is_count=not _is_speed(path))
        with evaluator.until_stopped():
            warnings += _overloads(file, evaluator, found.best) if found.verdict != "fail" else ()
    first = file.scenarios[0]
    return Sizing(
        command="size",
        model=file.name,
        time_unit=file.time_unit,
        results=tuple(found.rows),
        warnings=(*warnings_of(models), *dict.fromkeys(warnings)),
        run=evaluator.total_run(),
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
        confidence=evaluator.settings.confidence,
        interrupted=evaluator.interrupted,
    )


def _overloads(file: ModelFile, evaluator: Evaluator, best: Changes) -> Iterator[str]:
    """Warnings for the scenarios in which the answer leaves a station overloaded."""
    for scenario in file.scenarios:
        try:
            if station := overloaded_station(evaluator, file.build(scenario, best)):
                yield messages.answer_overloads(file, scenario, station)
        except OutOfTimeError:
            yield cut_short_text(
                "The check for queues that no standard covers", interrupted=evaluator.interrupted
            )
            return


def _search(
    file: ModelFile,
    evaluator: Evaluator,
    paths: list[str],
    options: StaffingOptions,
    budget: Quantity,
) -> SizingOutcome:
    """Choose and run the search that suits the varied paths."""
    models = file.models()
    first, speeds = models[0], [path for path in paths if _is_speed(path)]
    all_links = first.net and (not paths or paths == file.expand_path("network.links.*.capacity"))
    if not all_links:
        _refuse_if(
            "--budget", budget is not None, "is for the links of a message net, all together"
        )
    if all_links or speeds:
        _refuse_if(
            "--vary",
            not all_links and len(paths) > 1,
            "takes one speed at a time. To change all the speeds together, vary pace",
        )
        _refuse_options(options, servers=False)
        return (
            size_net(file, evaluator, budget)
            if all_links
            else size_speed(file, evaluator, paths[0])
        )
    variables = (
        [variable for path in paths for variable in _variables_at(models, path)]
        if paths
        else _all_servers(models)
    )
    stations = [
        variable.station
        for variable in variables
        if variable == IntegerVariable("servers", variable.station)
    ]
    on_shifts = any(
        v.station_in(m).shifts for v in variables if v.parameter == "servers" for m in models
    )
    by_interval = on_shifts or options.interval or options.shift or not paths
    if by_interval and any(model.profiles for model in models) and len(stations) == len(variables):
        return size_by_interval(file, evaluator, stations, options)
    _refuse_if("--vary", on_shifts, "servers on shifts are sized alone. Give only them to --vary")
    _refuse_options(options, servers=any(variable.parameter == "servers" for variable in variables))
    return size_counts(file, evaluator, variables, options.shrinkage)


def _paths(file: ModelFile, given: Sequence[str]) -> list[str]:
    paths: list[str] = []
    for text in given:
        path, values = split_assignment(text)
        _refuse_if("--vary", values is not None, "takes only a path here: size finds the value")
        paths += file.expand_path(path, file.scenarios[0])
    return list(dict.fromkeys(paths))


def _is_speed(path: str) -> bool:
    match parse_path(path):
        case ("pace",) | ("stations", _, "speed") | ("network", "links", _, "capacity"):
            return True
    return False


def _all_servers(models: list[Model]) -> list[IntegerVariable]:
    variables = [
        variable for station in models[0].stations for variable in server_variables(station)
    ]
    if not variables:
        raise InputError(f"every station has infinite servers. With --vary, {_WHAT_VARIES}")
    return _require_same_groups(models, variables)


def _variables_at(models: list[Model], path: str) -> list[IntegerVariable]:
    """The integer variables that one path of `--vary` stands for."""
    model, flag = models[0], f"--vary {path}"
    match parse_path(path):
        case ("stations", str(name), *rest) if name in model.station_index and not model.net:
            station = model.stations[model.station_index[name]]
        case _:
            raise InputError(Problem(_WHAT_VARIES, flag))
    match rest:
        case ["servers"]:
            return _require_same_groups(
                models, server_variables(station) or [IntegerVariable("servers", name)]
            )
        case ["servers", str(group), "count"] if station.groups:
            return _require_same_groups(models, [IntegerVariable("servers", name, int(group))])
        case ["capacity"]:
            _refuse_if(
                flag,
                station.servers == float("inf"),
                "a station with infinite servers needs no buffer",
            )
            return [IntegerVariable("capacity", name)]
        case ["capacity", str(tasks)]:
            known = model.class_index
            _refuse_if(
                flag, tasks not in known, f"there is no {quoted(tasks)}. {choices(tasks, known)}"
            )
            return [IntegerVariable("capacity", name, tasks)]
    raise InputError(Problem(_WHAT_VARIES, flag))


def _require_same_groups(
    models: list[Model], variables: list[IntegerVariable]
) -> list[IntegerVariable]:
    """One answer serves all the scenarios, so they must have the same groups of servers."""
    for name in dict.fromkeys(variable.station for variable in variables):
        servers = IntegerVariable("servers", name)
        group_counts = {
            len(servers.station_in(model).groups) if name in model.station_index else None
            for model in models
        }
        if len(group_counts) > 1:
            raise InputError(f"the scenarios staff {quoted(name)} differently. Use --scenario")
    return variables


def _staffing_options(
    model: Model, interval: Quantity, shift: Quantity, shrinkage: Quantity
) -> StaffingOptions:
    lengths = []
    for flag, given in (("--interval", interval), ("--shift", shift)):
        with errors_for_flag(flag):
            lengths.append(None if given is None else model.units.duration(given))
        _refuse_if(flag, lengths[-1] == 0, "must be more than 0")
    with errors_for_flag("--shrinkage"):
        fraction = quantities.share(shrinkage or 0)
    _refuse_if(
        "--shrinkage", fraction == 1, "would leave nobody at the desk. It must be under 100%"
    )
    return StaffingOptions(lengths[0], lengths[1], fraction)


def _refuse_options(options: StaffingOptions, *, servers: bool) -> None:
    needs_profile = "is for sizing the servers of a model with a profile, interval by interval"
    _refuse_if("--interval", options.interval is not None, needs_profile)
    _refuse_if("--shift", options.shift is not None, needs_profile)
    _refuse_if("--shrinkage", bool(options.shrinkage) and not servers, "is for sizing servers")


def _refuse_if(flag: str, wrong: bool, message: str) -> None:
    if wrong:
        raise InputError(Problem(message, flag))
