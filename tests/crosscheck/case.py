"""One model to check, and the rearrangements of it that must not change any figure."""

import copy
import json
from typing import NamedTuple

from qcli import load

SCENARIO = "drawn"


class Case(NamedTuple):
    """The data of a model file, in minutes, and the value of `--until`."""

    data: dict
    until: str | None = None

    def model(self):
        """A newly loaded model, which shares no cached result with an earlier one."""
        scenarios = [SCENARIO] if "scenarios" in self.data else []
        return load(self.data, scenarios=scenarios, until=self.until).models()[0]

    def __str__(self):
        return json.dumps(self.data) + (f" --until '{self.until}'" if self.until else "")

    def in_unit(self, unit):
        """With another time unit. The model is the same if all its times have their own units."""
        return self._replace(data=self.data | {"time_unit": unit})

    def reorder_classes(self, order=reversed):
        """With the classes, or the flows of a message net, as `order` rearranges their list."""
        data = copy.deepcopy(self.data)
        if "network" in data:
            data["network"]["traffic"] = list(order(data["network"]["traffic"]))
        else:
            data["classes"] = dict(order(list(data["classes"].items())))
        return self._replace(data=data)

    def reorder_stations(self, order=reversed):
        """With the stations, or the links of a message net, as `order` rearranges their list."""
        data = copy.deepcopy(self.data)
        if "network" in data:
            data["network"]["links"] = list(order(data["network"]["links"]))
            return self._replace(data=data)
        for tasks in data["classes"].values():  # the default route is the first station
            tasks.setdefault("route", list(data["stations"])[:1])
        data["stations"] = dict(order(list(data["stations"].items())))
        return self._replace(data=data)
