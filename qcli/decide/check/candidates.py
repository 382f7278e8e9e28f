"""The changes that a remedy may make, each as `--set` values with a description."""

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
    scale_speed,
)
from qcli.decide.search.priority_orders import Ranks, other_orders
from qcli.decide.search.variables import IntegerVariable, before_signed_changes
from qcli.model.core import POLICIES, Model, Station
from qcli.model.io.file import ModelFile
from qcli.model.paths import join_path
from qcli.text import quantities

# No order of service changes these measures.
_INDEPENDENT_OF_ORDER = {"utilization", "offered_load", "arrival_rate", "idle_probability"}
_MAX_CLASSES_REORDERED = 100


class CandidateChange(NamedTuple):
    """A change to the model that may turn out to be a remedy."""

    description: str
    changes: Changes
    simulated: bool = False  # whether it took a simulation to show that it passes

    def joined(self, other: "CandidateChange") -> "CandidateChange":
        """Both changes together."""
        return CandidateChange(
            f"{self.description}, and {other.description}", self.changes | other.changes
        )


# Builds a change from a factor and the number of significant digits to round to.
ScaledChange = Callable[[float, int], CandidateChange]


class ChangeBuilder:
    """Builds candidate changes for one scenario, in the units and notation of its file."""

    def __init__(self, file: ModelFile, model: Model) -> None:
        self.file, self.model = file, model
        self.written = before_signed_changes(file, model)

    def load(self, factor: float) -> CandidateChange:
        comparative = "more" if factor > 1 else "fewer"
        return CandidateChange(
            f"{_percent(factor)} {comparative} arrivals", {"load": int_if_whole(factor)}
        )

    def pace(self, factor: float) -> CandidateChange:
        return CandidateChange(f"{_percent(factor)} faster service", {"pace": int_if_whole(factor)})

    def faster(self, index: int) -> ScaledChange | None:
        """Speed-ups of one station or link, or None if it has no speed to change."""
        net, name = self.model.net, self.model.stations[index].name
        if net and index >= len(net.links):
            return None
        if net:
            path = join_path("network", "links", net.links[index].file_index, "capacity")
        else:
            path = join_path("stations", name, "speed")
        written = self._written(path)

        def candidate(factor: float, digits: int) -> CandidateChange:
            what = "more capacity on" if net else "faster service at"
            return CandidateChange(
                f"{_percent(factor)} {what} {name}", {path: scale_speed(written, factor, digits)}
            )

        return candidate

    def fewer_arrivals(self, index: int) -> ScaledChange | None:
        """Reductions in the arrival rate of one class, or None if it has no rate to change."""
        tasks = self.model.classes[index]
        if tasks.think and not tasks.think.mean:
            return None
        path = self._class_path(index, "think" if tasks.think else "arrivals")
        written = self._written(path)

        def candidate(factor: float, digits: int) -> CandidateChange:
            value = scale_arrivals(written, factor, digits, bare_is_rate=not tasks.think)
            return CandidateChange(
                f"{_percent(factor)} fewer arrivals of {tasks.name}",
                {path: number_if_unitless(value)},
            )

        return candidate

    def more_on_each_shift(
        self, station: Station, count: int, *, always: bool = False
    ) -> CandidateChange:
        """Add servers to every shift. With `always`, also add them when nobody is on duty."""
        path = join_path("stations", station.name, "servers")

        def more(staff: str) -> int:
            current = int(quantities.number(staff))
            return current + count if current or always else 0

        when = "at all times" if always else "on every shift"
        description = f"{count} more {_servers(count)} {when}{self._at(station.name)}"
        return CandidateChange(description, {path: map_profile(self._written(path), more)})

    def counts(self, variables: Sequence[IntegerVariable], changes: Changes) -> CandidateChange:
        """New values of integer variables, leaving out those that are unchanged."""
        capacities = (IntegerVariable("capacity", variable.station) for variable in variables)
        changed = [
            variable
            for variable in dict.fromkeys([*variables, *capacities])
            if changes.get(variable.path) not in (None, variable.value_in(self.written))
        ]
        texts = [
            self._count(variable, changes[variable.path])
            for variable in changed
            if variable in variables
        ]
        return CandidateChange(
            ", ".join(texts), {variable.path: changes[variable.path] for variable in changed}
        )

    def orders(self, failing: Sequence[Constraint]) -> Iterator[CandidateChange]:
        """Other priority orders that may help the failing constraints, nearest first."""
        model = self.model
        order_is_irrelevant = any(
            constraint.query.measure.kind in _INDEPENDENT_OF_ORDER for constraint in failing
        )
        has_policy = any(station.discipline in POLICIES for station in model.stations)
        if (
            order_is_irrelevant
            or has_policy
            or not 1 < len(model.classes) <= _MAX_CLASSES_REORDERED
        ):
            return
        named = dict.fromkeys(model.class_index.get(c.query.task_class or "") for c in failing)
        favoured = [index for index in named if index is not None]
        present = tuple(tasks.priority for tasks in model.classes)
        yield from map(self._order, other_orders(present, favoured or range(len(present))[:8]))

    def preemptions(
        self, stations: Sequence[int], *, even_if_equal: bool = False
    ) -> Iterator[CandidateChange]:
        """Switch preemption on or off at each station.

        There are no such changes if all classes have the same priority, unless `even_if_equal`.
        """
        model = self.model
        has_priorities = len({tasks.priority for tasks in model.classes}) > 1
        if model.net or not (has_priorities or (even_if_equal and len(model.classes) > 1)):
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

    def _count(self, variable: IntegerVariable, value: int) -> str:
        at = self._at(variable.station)
        if variable.parameter == "capacity":
            return f"a capacity of {value}{f' for {variable.part}' if variable.part else ''}{at}"
        added = value - int(variable.value_in(self.written))
        group = f" in group {variable.part + 1}" if isinstance(variable.part, int) else ""
        comparative = "more" if added > 0 else "fewer"
        return f"{abs(added)} {comparative} {_servers(added)}{group}{at}"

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


def _servers(count: int) -> str:
    return "servers" if abs(count) > 1 else "server"
