"""Limits on the numerical inversion for a model with very many classes."""

import math

from qcli.analytic.single_station.station_model import StationModel
from qcli.numerics.budget import WorkBudget

# These limits are heuristics that keep a run to a few seconds.
_FEW_CLASSES = 30  # up to this many classes, there is no limit
_MICROSECONDS = 5e6
_MANY_LEVELS, _LEVELS_AT_ONCE = 300, 10  # so many levels could never all be done, so stop early
_REASON = "there are too many classes to compute this for all of them; pick a few with --class"


class InversionBudget:
    """The estimated microseconds, and the number of levels, that all queries of a model share."""

    def __init__(self, station: StationModel) -> None:
        few_classes = len(station.services) <= _FEW_CLASSES
        few_levels = len(station.levels) <= _MANY_LEVELS
        self.time = WorkBudget(math.inf if few_classes else _MICROSECONDS, _REASON)
        self.levels = WorkBudget(math.inf if few_levels else _LEVELS_AT_ONCE, _REASON)
