"""The changes that a remedy may make, each as `--set` values and in words."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from qcli.decide.core.constraints import Constraint
from qcli.decide.core.overrides import (
    Changes,
    int_if_whole,
    map_profile,
    number_if_unitless,
    scale_arrivals,
    scale_quantity,
)
from qcli.decide.search.priority_orders import Ranks, other_orders
from qcli.decide.search.variables import IntegerVariable, before_signed_changes
from qcli.model.core import POLICIES, Model, Station
from qcli.model.io.file import ModelFile
from qcli.model.paths import join_path
from qcli.text import quantities

# No order of service changes these.
_OF_THE_WORK = {"utilization", "offered_load", "arrival_rate", "idle_probability"}
_MOST_REORDERED = 100  # classes


class CandidateChange(NamedTuple):
    text: str
    changes: Changes
    simulated: bool = False  # in the check that it passed

    def joined(self, other: "CandidateChange") -> "CandidateChange":
        return CandidateChange(f"{self.text}, and {other.text}", self.changes | other.changes)


class ChangeBuilder:
    def __init__(self, file: ModelFile, model: Model) -> None:
        self.file, self.model = file, model
        self.written = before_signed_changes(file, model)

    def load(self, factor: float) -> CandidateChange:
        way = "more" if factor > 1 else "less"
        return CandidateChange(f"{_percent(factor)} {way} load", {"load": int_if_whole(factor)})

    def pace(self, factor: float) -> CandidateChange:
        return CandidateChange(f"{_percent(factor)} faster service", {"pace": int_if_whole(factor)})

    def faster(self, index: int) -> Callable[[float, int], CandidateChange] | None:
        """One station or link, by a factor and to so many digits."""
        net, name = self.model.net, self.model.stations[index].name
        if net and index >= len(net.links):
            return None
        if net:
            path = join_path("network", "links", net.links[index].file_index, "capacity")
        else:
            path = join_path("stations", name, "speed")
        written = self._written(path) or "1"

        def offer(factor: float, digits: int) -> CandidateChange:
            value = map_profile(written, lambda step: scale_quantity(step, factor, digits, up=True))
            what = "more capacity on" if net else "faster service at"
            return CandidateChange(
                f"{_percent(factor)} {what} {name}", {path: number_if_unitless(value)}
            )

        return offer

    def fewer(self, index: int) -> Callable[[float, int], CandidateChange] | None:
        """The arrivals of one class, by a factor and to so many digits."""
        tasks = self.model.classes[index]
        if tasks.think and not tasks.think.mean:
            return None
        path = self._class_path(index, "think" if tasks.think else "arrivals")
        written = self._written(path)

        def offer(factor: float, digits: int) -> CandidateChange:
            value = scale_arrivals(written, factor, digits, bare_is_rate=not tasks.think)
            return CandidateChange(
                f"{_percent(factor)} less load from {tasks.name}", {path: number_if_unitless(value)}
            )

        return offer

    def more_on_each_shift(
        self, station: Station, count: int, *, always: bool = False
    ) -> CandidateChange:
        """`always`: also at the times when nobody is on duty now."""
        path = join_path("stations", station.name, "servers")

        def more(staff: str) -> int:
            now = int(quantities.number(staff))
            return now + count if now or always else 0

        when = "at all times" if always else "on every shift"
        text = f"{count} more server{'s' * (count > 1)} {when}{self._at(station.name)}"
        return CandidateChange(text, {path: map_profile(self._written(path), more)})

    def counts(self, knobs: Sequence[IntegerVariable], changes: Changes) -> CandidateChange:
        """Of the `changes`, those that do change something."""
        rooms = (IntegerVariable("room", knob.station) for knob in knobs)
        moved = [
            knob
            for knob in dict.fromkeys([*knobs, *rooms])
            if changes.get(knob.path) not in (None, knob.value_in(self.written))
        ]
        texts = [self._count(knob, changes[knob.path]) for knob in moved if knob in knobs]
        return CandidateChange(", ".join(texts), {knob.path: changes[knob.path] for knob in moved})

    def orders(self, failing: Sequence[Constraint]) -> Iterator[CandidateChange]:
        model = self.model
        fixed = any(bound.query.measure.kind in _OF_THE_WORK for bound in failing)
        ruled = any(station.discipline in POLICIES for station in model.stations)
        if fixed or ruled or not 1 < len(model.classes) <= _MOST_REORDERED:
            return
        named = dict.fromkeys(model.class_index.get(b.query.task_class or "") for b in failing)
        favoured = [index for index in named if index is not None]
        present = tuple(tasks.priority for tasks in model.classes)
        yield from map(self._order, other_orders(present, favoured or range(len(present))[:8]))

    def preemptions(
        self, stations: Sequence[int], *, regardless: bool = False
    ) -> Iterator[CandidateChange]:
        """`regardless` of whether the classes have different priorities as yet."""
        model = self.model
        ranked = len({tasks.priority for tasks in model.classes}) > 1
        if model.net or not (ranked or (regardless and len(model.classes) > 1)):
            return
        for station in (model.stations[index] for index in stations):
            if station.servers < math.inf and station.priorities == "obey":
                path, at = join_path("stations", station.name, "preemption"), self._at(station.name)
                if station.preemption == "none":
                    yield CandidateChange(f"let urgent tasks preempt{at}", {path: "resume"})
                else:
                    yield CandidateChange(f"no preemption{at}", {path: "none"})

    def _order(self, ranks: Ranks) -> CandidateChange:
        levels: dict[int, list[str]] = {rank: [] for rank in sorted(ranks)}
        changes = {}
        for index, (tasks, rank) in enumerate(zip(self.model.classes, ranks, strict=True)):
            levels[rank].append(tasks.name)
            path = self._class_path(index, "priority")
            if self._written(path) != str(rank):
                changes[path] = rank
        order = ", then ".join(" with ".join(names) for names in levels.values())
        return CandidateChange(
            f"priority to {order}" if len(levels) > 1 else "one priority for all", changes
        )

    def _count(self, knob: IntegerVariable, value: int) -> str:
        at = self._at(knob.station)
        if knob.lever == "room":
            return f"room for {value}{f' of {knob.part}' if knob.part else ''}{at}"
        added = value - int(knob.value_in(self.written))
        group = f" in group {knob.part + 1}" if isinstance(knob.part, int) else ""
        way = "more" if added > 0 else "fewer"
        return f"{abs(added)} {way} server{'s' * (abs(added) > 1)}{group}{at}"

    def _at(self, station: str) -> str:
        return f" at {station}" if len(self.model.stations) > 1 else ""

    def _class_path(self, index: int, key: str) -> str:
        if net := self.model.net:
            return join_path("network", "traffic", net.flows[index].file_index, key)
        return join_path("classes", self.model.classes[index].name, key)

    def _written(self, path: str) -> Any:
        return self.file.value_at(path, self.model.scenario)


def _percent(factor: float) -> str:
    change = abs(factor - 1) * 100
    return f"{change:.0f}%" if change >= 99.5 else f"{change:.3g}%"
