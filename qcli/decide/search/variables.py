"""The integer decision variables of a model file: numbers of servers, and capacities."""

import math
from typing import Literal, NamedTuple

from qcli.model.core import Model, Station
from qcli.model.io.file import ModelFile
from qcli.model.paths import join_path


class IntegerVariable(NamedTuple):
    """The number of servers or the capacity of one station, or of one part of it."""

    parameter: Literal["servers", "capacity"]
    station: str
    part: int | str | None = None  # the index of a server group, or the class of a section

    @property
    def path(self) -> str:
        """The variable's path in the model file."""
        station_key = ("stations", self.station, self.parameter)
        if self.part is None:
            return join_path(*station_key)
        if self.parameter == "servers":
            return join_path(*station_key, self.part, "count")
        return join_path(*station_key, self.part)

    def station_in(self, model: Model) -> Station:
        return model.stations[model.station_index[self.station]]

    def value_in(self, model: Model) -> float:
        station = self.station_in(model)
        if self.parameter == "servers":
            return (
                station.groups[self.part].count if isinstance(self.part, int) else station.servers
            )
        if self.part is None:
            return station.capacity or math.inf
        return (station.sections or {}).get(model.class_index.get(str(self.part), -1), math.inf)


def server_variables(station: Station) -> list[IntegerVariable]:
    """One variable for each group of servers, and none if there are infinitely many."""
    if station.groups:
        return [IntegerVariable("servers", station.name, i) for i in range(len(station.groups))]
    return [IntegerVariable("servers", station.name)] if station.servers < math.inf else []


def capacity_variables(model: Model, station: Station) -> list[IntegerVariable]:
    """One variable for each section of the capacity, or else one for a finite capacity."""
    if station.sections:
        names = (model.classes[index].name for index in station.sections)
        return [IntegerVariable("capacity", station.name, name) for name in names]
    return [] if station.capacity is None else [IntegerVariable("capacity", station.name)]


def before_signed_changes(file: ModelFile, model: Model) -> Model:
    """The model's scenario without its signed changes, which apply on top of any `--set`."""
    return file.build(model.scenario, apply_signed=False)
