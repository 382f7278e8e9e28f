"""What the rules look at: a key as it is written, and facts about its model."""

from functools import cached_property
from typing import Any, NamedTuple

from qcli.model.core import MessageNet, Model, Station, TaskClass
from qcli.model.distributions import Deterministic, Distribution
from qcli.model.features import features_of
from qcli.model.schema.document import DocumentSpec
from qcli.model.usage import StationSet, StructuralFacts
from qcli.model.validation import KeyPath


class DocumentFacts(StructuralFacts):
    """The structural facts, and those that also depend on how the keys are written."""

    def __init__(self, model: Model, document: DocumentSpec) -> None:
        super().__init__(model)
        self.document = document

    @cached_property
    def own_service_used(self) -> StationSet:
        """The stations whose own `service` some class takes."""
        specs = [self.document.classes[tasks.name] for tasks in self.model.classes]
        lacking = (
            index for index, spec in enumerate(specs) if not spec.service and not spec.options
        )
        return self.without_service_at(lacking)

    @cached_property
    def has_one_reward(self) -> bool:
        """Whether all classes have the same positive reward, and no policy reads it."""
        rewards = {tasks.reward for tasks in self.model.classes}
        return len(rewards) == 1 and 0 not in rewards and not self.has_policy

    def only_service(self, task_class: int) -> tuple[Station, Distribution] | None:
        """The station and service time of a class that has just one of each, at a fixed speed."""
        if len(self.reached[task_class]) > 1 or self._has_step_services:
            return None
        [index] = self.reached[task_class]
        station = self.model.stations[index]
        if station.groups or station.speed_profile or station.discipline == "ps":
            return None
        return station, self.model.service_time(self.model.classes[task_class], index)

    @cached_property
    def _has_step_services(self) -> bool:
        return bool(features_of(self.model) & {"step_service", "step_size"})

    @cached_property
    def has_one_constant_service(self) -> bool:
        found = map(self.only_service, range(len(self.model.classes)))
        first, *others = {each[1] if each else None for each in found}
        return isinstance(first, Deterministic) and not others

    @property
    def has_fixed_routes(self) -> bool:
        """False under optimal routing, which may take other links at another load or capacity."""
        return not self.model.net or self.model.net.routing != "optimal"

    @property
    def net(self) -> MessageNet:
        assert self.model.net
        return self.model.net


class WrittenKey(NamedTuple):
    """A key of the model file, with the station and class that it belongs to or names."""

    kind: str  # a key of RULES
    path: KeyPath
    facts: DocumentFacts
    value: Any = None
    station: int = -1
    task_class: int = -1
    spec: Any = None  # the station or class as it is written
    written: Any = None  # the value as it is written
    is_default: bool = False

    @property
    def at(self) -> Station:
        """The station that the key belongs to or names."""
        return self.facts.model.stations[self.station]

    @property
    def tasks(self) -> TaskClass:
        """The class that the key belongs to or names."""
        return self.facts.model.classes[self.task_class]
