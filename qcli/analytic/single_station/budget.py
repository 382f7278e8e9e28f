"""A limit on the numerical work for a model of very many classes, so that it still answers soon."""

import math

from qcli.analytic.single_station.station_model import StationModel
from qcli.errors import NotApplicableError

_FEW_CLASSES = 30  # up to here there is no limit
_MICROSECONDS = 5e6
_MANY_LEVELS, _LEVELS_AT_ONCE = 300, 10  # so many could never all be done, so stop early
_TOO_MUCH = "there are too many classes to work this out for all of them; pick a few with --class"


class InversionBudget:
    """Work is estimated and not timed, so that a model always gets the same answers."""

    def __init__(self, stage: StationModel) -> None:
        self._time = math.inf if len(stage.laws) <= _FEW_CLASSES else _MICROSECONDS
        self._levels = math.inf if len(stage.levels) <= _MANY_LEVELS else _LEVELS_AT_ONCE

    def spend(self, microseconds: float) -> None:
        self._time -= microseconds
        if self._time < 0:
            raise NotApplicableError(_TOO_MUCH)

    def start_level(self) -> None:
        self._levels -= 1
        if self._levels < 0:
            raise NotApplicableError(_TOO_MUCH)
