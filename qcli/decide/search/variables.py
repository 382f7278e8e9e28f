"""The whole numbers of a model file that a search may set: servers, and room to wait."""

import math
from typing import Literal, NamedTuple

from qcli.model.core import Model, Station
from qcli.model.io.file import ModelFile
from qcli.model.paths import join_path


class IntegerVariable(NamedTuple):
    lever: Literal["servers", "room"]
    station: str
    part: int | str | None = None  # a group of servers, or the class whose section it is

    @property
    def path(self) -> str:
        if self.lever == "servers":
            rest = () if self.part is None else (self.part, "count")
            return join_path("stations", self.station, "servers", *rest)
        rest_of_room = () if self.part is None else (self.part,)
        return join_path("stations", self.station, "capacity", *rest_of_room)

    def station_in(self, model: Model) -> Station:
        return model.stations[model.station_index[self.station]]

    def value_in(self, model: Model) -> float:
        station = self.station_in(model)
        if self.lever == "servers":
            return (
                station.groups[self.part].count if isinstance(self.part, int) else station.servers
            )
        if self.part is None:
            return station.capacity or math.inf
        return (station.sections or {}).get(model.class_index.get(str(self.part), -1), math.inf)


def server_variables(station: Station) -> list[IntegerVariable]:
    """None for endless servers."""
    if station.groups:
        return [
            IntegerVariable("servers", station.name, group) for group in range(len(station.groups))
        ]
    return [IntegerVariable("servers", station.name)] * (station.servers < math.inf)


def capacity_variables(model: Model, station: Station) -> list[IntegerVariable]:
    sections = [
        IntegerVariable("room", station.name, model.classes[c].name) for c in station.sections or ()
    ]
    return sections or [IntegerVariable("room", station.name)] * (station.capacity is not None)


def before_signed_changes(file: ModelFile, model: Model) -> Model:
    """The scenario of a model before its signed changes, which apply on top of any `--set`."""
    return file.build(model.scenario, apply_signed=False)
