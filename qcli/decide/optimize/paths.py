"""The axes that each `--vary` of `optimize` stands for, in one scenario."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, get_args

from qcli.decide.core.overrides import round_significant, value_text
from qcli.decide.core.vary import ValueRange, VarySpec, vary_error
from qcli.decide.optimize.axes import Axis, ListAxis, PriorityAxis, RangeAxis
from qcli.decide.search.priority_orders import dense_ranks
from qcli.errors import InputError
from qcli.model.core import POLICIES, Discipline, Model, PerSize, Visit, steps_of
from qcli.model.distributions import Distribution
from qcli.model.io.file import ModelFile
from qcli.model.paths import join_path, parse_path
from qcli.model.reach import reachable_stations
from qcli.policy.tail_curves import typical_time

_SHORTHAND = {
    "allot": "classes.*.allot",
    "option": "classes.*.option",
    "priority": "classes.*.priority",
    "discipline": "stations.*.discipline",
}
_MAX_AXES = 40
_MAX_BREAKPOINTS = 30


def axes_of(file: ModelFile, model: Model, varied: Sequence[VarySpec]) -> list[Axis]:
    """The axes of all the `--vary` flags, in their order."""
    axes = [axis for vary in varied for axis in _axes(file, model, vary)]
    paths = [path for axis in axes for path in axis.paths]
    if len(paths) > _MAX_AXES:
        raise vary_error("", f"{len(paths):,} values are over the limit of {_MAX_AXES}. Name fewer")
    if repeated := [path for path in paths if paths.count(path) > 1]:
        raise vary_error(repeated[0], "is varied twice. Name it once")
    return axes


def _axes(file: ModelFile, model: Model, vary: VarySpec) -> list[Axis]:
    pattern = _SHORTHAND.get(vary.path, vary.path)
    paths = [pattern] if pattern in ("load", "pace") else file.expand_path(pattern, model.scenario)
    parts = parse_path(pattern)
    section, key = parts[0], parts[-1]
    if vary.listed or vary.points or (vary.span and vary.span.low == vary.span.high):
        values = vary.values() if not vary.span or vary.points else [vary.span.value(vary.span.low)]
        return [_list_axis(file, model, path, values, vary) for path in paths]
    if vary.span and vary.span.signed:
        raise vary_error(vary.path, "a signed range needs a number of points, as in -10%..+10%:5")
    if vary.span:
        return [_range_axis(file, model, path, vary.span) for path in paths]
    if (section, key) == ("classes", "priority") and len(parts) == 3:
        return [_priority_axis(model, paths)]
    if (section, key) == ("stations", "discipline"):
        return [_list_axis(file, model, path, _disciplines(model)) for path in paths]
    if section == "classes" and key in ("allot", "option"):
        find = _allot_axes if key == "allot" else _option_axes
        found = [axis for path in paths for axis in find(file, model, path)]
        if not found:
            raise vary_error(vary.path, f"names no class with {key}s to choose from")
        return found
    raise vary_error(
        vary.path,
        f"needs a range or a list, as in {vary.path}=1..5 or =1,2,4. "
        "Only allot, option, discipline and priority need neither",
    )


def _list_axis(
    file: ModelFile, model: Model, path: str, values: Sequence[Any], vary: VarySpec | None = None
) -> ListAxis:
    written = value_text(file.value_at(path, model.scenario))
    default = next((k for k, value in enumerate(values) if value_text(value) == written), 0)
    return ListAxis(
        (path,),
        values,
        default,
        is_explicit=bool(vary and vary.listed),
        is_range=bool(vary and vary.points),
    )


def _range_axis(file: ModelFile, model: Model, path: str, span: ValueRange) -> RangeAxis:
    """A range, which is of integers if the model accepts integers but not halves at the path."""

    def accepts(amount: float) -> bool:
        with suppress(InputError):
            return bool(file.build(model.scenario, {path: span.value(amount)}))
        return False

    ends = math.ceil(span.low), math.floor(span.high)
    if ends[0] <= ends[1] and any(
        accepts(n) and not accepts(n + 0.5) and not accepts(n - 0.5) for n in ends
    ):
        return RangeAxis((path,), ValueRange(*ends, span.unit), is_integer_range=True)
    breakpoints: list[float] = []
    if (parts := parse_path(path))[-1] == "allot" and parts[1] in model.class_index:
        unit = model.units.duration(f"1{span.unit}") if accepts(span.high) else 1.0
        breakpoints = _breakpoints(_service_distributions(file, model, str(parts[1])), unit)
    return RangeAxis(
        (path,),
        span,
        breakpoints=tuple(value for value in breakpoints if span.low < value < span.high),
    )


def _priority_axis(model: Model, paths: list[str]) -> PriorityAxis:
    if len(paths) == 1 < len(model.classes):
        raise vary_error(paths[0], "needs values, as in =1..3. For the best order: --vary priority")
    if len(model.classes) < 2:
        raise vary_error("priority", "an order needs two classes or more")
    return PriorityAxis(
        tuple(join_path("classes", name, "priority") for name in model.class_index),
        tuple(model.class_index),
        dense_ranks([tasks.priority for tasks in model.classes]),
    )


def _disciplines(model: Model) -> list[str]:
    deadlines = any(tasks.patience for tasks in model.classes)
    return [name for name in get_args(Discipline) if deadlines or name not in {"edf", *POLICIES}]


def _option_axes(file: ModelFile, model: Model, path: str) -> Iterator[Axis]:
    if names := _option_names(file, model, str(parse_path(path)[1])):
        yield _list_axis(file, model, path, names)


def _option_names(file: ModelFile, model: Model, name: str) -> list[str]:
    options = file.value_at(join_path("classes", name, "options"), model.scenario) or ()
    return [option["name"] for option in options]


def _allot_axes(file: ModelFile, model: Model, path: str) -> Iterator[Axis]:
    """The range of `allot`: from 1% of a typical service time to one that few exceed."""
    name = str(parse_path(path)[1])
    if name not in model.class_index or not (services := _service_distributions(file, model, name)):
        return
    low = round_significant(min(map(typical_time, services)) / 100, 1)
    longest = max(
        min(float(distribution.inverse_tail(1e-5)), 1e4 * typical_time(distribution))
        for distribution in services
    )
    has_bare_times = model.units.time is None or file.value_at("time_unit", model.scenario)
    span = ValueRange(
        low, round_significant(max(longest, 100 * low), 2, math.inf), "" if has_bare_times else " s"
    )
    includes_never = model.classes[model.class_index[name]].completion == "noticed"
    yield RangeAxis(
        (path,), span, includes_never=includes_never, breakpoints=tuple(_breakpoints(services, 1.0))
    )


def _breakpoints(services: list[Distribution], unit: float) -> list[float]:
    """The service times with positive probability, rounded up so that they fit in the allot."""
    atoms = sorted(
        {atom / unit for distribution in services for atom in distribution.atoms() if atom}
    )
    return [
        round_significant(atom, 10, math.inf)
        for atom in atoms[:: len(atoms) // _MAX_BREAKPOINTS + 1]
    ]


def _service_distributions(file: ModelFile, model: Model, name: str) -> list[Distribution]:
    """Every service-time distribution that the class may have, under any of its options."""
    option_path, index = join_path("classes", name, "option"), model.class_index[name]
    options = _option_names(file, model, name)
    found = []
    for variant in [file.build(model.scenario, {option_path: each}) for each in options] or [model]:
        tasks = variant.classes[index]
        visits = [step for step in steps_of(tasks.route) if isinstance(step, Visit)]
        for visit in (*visits, *map(Visit, reachable_stations(variant)[index])):
            with suppress(LookupError):
                service = variant.service(tasks, visit)
                speed = variant.stations[visit.station].speed
                if not isinstance(service, PerSize):
                    found.append(service.scaled(1 / speed))
                elif size := visit.size or tasks.size:
                    found.append(size.scaled(service.time / speed))
    return list(dict.fromkeys(found))
