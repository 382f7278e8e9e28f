"""The staff for each interval of a day, judged on the whole day with its backlog carried over.

One evaluation judges every interval, so many are changed at once: staff is added where a bound
fails until none does, and then taken away wherever the bounds allow.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import partial

from qcli import limits
from qcli.decide.core.constraints import Constraint, constraints_of
from qcli.decide.core.evaluator import LONG_RUN, SHORT_RUN, Evaluator
from qcli.decide.core.exact_constraints import average
from qcli.decide.core.monotonicity import (
    group_by_direction,
    known_direction,
    preferred_direction,
    spare_servers_stay_idle,
    usual_direction,
)
from qcli.decide.core.overrides import Changes
from qcli.decide.core.point_evaluator import Models, PointEvaluator
from qcli.decide.search.branch_and_bound import BranchAndBound, Directions, Point, VariableDomain
from qcli.decide.size.period import StaffingPeriod, stationary_staffing
from qcli.model.core import Model
from qcli.model.io.file import ModelFile
from qcli.model.paths import join_path

_MOST_RISES = 12
_MOST_TRIMS, _MOST_SIMULATED_TRIMS = 400, 24
_STRIDES = (3, 8)  # intervals are trimmed together only if they lie so far apart
_CONFIRMATIONS = 4
_MOST_ENUMERATED_CELLS = 3
_SMALL_PEAK = 8  # servers


class IntervalStaffing:
    """A point lists the staff of every interval at the first station, then at the next."""

    def __init__(
        self, file: ModelFile, judge: Evaluator, day: StaffingPeriod, stations: Sequence[str]
    ) -> None:
        self.file, self.judge, self.day, self.stations = file, judge, day, stations
        self.count, models = len(day.intervals), file.models()
        self.trials = PointEvaluator(judge, self._models_at)
        self.bounds = [bound for model in models for bound in constraints_of(model)]
        wishes = group_by_direction(
            self.bounds, lambda bound: usual_direction(bound.query, "servers")
        )
        self.wanting = wishes.more + wishes.unknown
        self.most = [min(self._most_in(model, name) for model in models) for name in stations]
        self.point: Point = ()  # the latest that was judged
        self.enough = False  # whether it has enough staff for all the bounds that want some
        self.trimmed = False
        self._least: Point = ()
        self._guess: Point = ()
        self._trims_left = 0

    def rise(self) -> None:
        self.point = self._start()
        self.enough = self._rise()

    def trim(self) -> None:
        simulated = self.trials.simulations > 0
        self._trims_left = _MOST_SIMULATED_TRIMS if simulated else _MOST_TRIMS
        self._trim(_STRIDES[0])
        while not simulated and self._trim(_STRIDES[1]):
            pass
        self.trimmed = self._trims_left > 0

    def confirm(self) -> None:
        """Long simulations; an interval that is not seen to pass gets one more."""
        for attempt in range(1, _CONFIRMATIONS + 1):
            self.trials.look_again(self.bounds, self.point, LONG_RUN._replace(each_bound=True))
            unsure = [b for b in self.wanting if self.trials.slack(b, self.point).worst < 0]
            if not unsure or attempt == _CONFIRMATIONS:
                return
            cells = {cell for bound in unsure for cell in self._blamed(bound) if self.point[cell]}
            raised = self._moved(dict.fromkeys(cells, 1))
            self.trials.sure_sample(self.bounds, raised, LONG_RUN._replace(each_bound=True))
            self.point = raised

    def has_known_trends(self) -> bool:
        """Whether more staff in any interval is known to move each figure one way only."""
        return all(all(wishes) for wishes in self._known_groups())

    def search_exhaustively(self) -> BranchAndBound | None:
        """Branch and bound over all the intervals, where it has a prospect of ending."""
        is_hopeless = len(self.point) > _MOST_ENUMERATED_CELLS and not self.has_known_trends()
        if is_hopeless or self.trials.simulations:
            return None
        models, peak = self.file.models(), max(self._guess)
        # Work that an interval inherits from the busiest one must fit in its spare servers.
        levels_off = all(map(spare_servers_stay_idle, models)) and peak <= _SMALL_PEAK
        dimensions = [
            VariableDomain(
                least=self._least[row * self.count + index],
                most=self.most[row],
                guess=self._guess[row * self.count + index],
                cost=models[0].stations[models[0].station_index[name]].cost * (end - start),
                levels_off=levels_off,
            )
            for row, name in enumerate(self.stations)
            for index, (start, end) in enumerate(self.day.intervals)
        ]
        search = BranchAndBound(
            self.trials, dimensions, self._known_groups(), allows=self._is_staffed
        )
        search.run()
        return search

    def _known_groups(self) -> dict[Directions, list[Constraint]]:
        models, groups = self.trials.models_at(self.point), defaultdict(list)
        for bound in self.bounds:
            trend = known_direction(models[bound.scenario], bound.query, "shifts")
            groups[(preferred_direction(bound, trend),) * len(self.point)].append(bound)
        return groups

    def _most_in(self, model: Model, name: str) -> int:
        room = model.stations[model.station_index[name]].capacity or limits.SERVERS
        most = self.file.least_count(_path(name), room + 1, model.scenario) - 1
        return min(most, limits.SERVERS)

    def staff(self, point: Point) -> dict[str, Point]:
        count = self.count
        return {name: point[i * count : (i + 1) * count] for i, name in enumerate(self.stations)}

    def changes(self, point: Point) -> Changes:
        return {_path(name): self.day.profile(staff) for name, staff in self.staff(point).items()}

    def _models_at(self, point: Point) -> Models:
        changes = self.changes(point)
        return {scenario: self.file.build(scenario, changes) for scenario in self.file.scenarios}

    def _start(self) -> Point:
        """Where tasks arrive somebody is on duty, unless the file itself has nobody then."""
        cells = len(self.stations) * self.count
        guess, least = [0] * cells, [0] * cells
        for model in self.file.models():
            places = [model.station_index[name] for name in self.stations]
            for index, window in enumerate(self.day.intervals):
                with self.judge.solving():
                    needed = stationary_staffing(model, places, window)
                for row, staff in enumerate(needed):
                    cell, shifts = row * self.count + index, model.stations[places[row]].shifts
                    setting = partial(self._setting, self.stations[row], model)
                    guess[cell] = max(guess[cell], min(setting(staff), self.most[row]))
                    if staff and (not shifts or average(shifts, window)):
                        least[cell] = max(least[cell], setting(1))
        self._least, self._guess = tuple(least), tuple(guess)
        return self._guess

    def _setting(self, station: str, model: Model, on_duty: int) -> int:
        """The staff that leaves so many on duty after the signed changes of a scenario."""
        return self.file.least_count(_path(station), on_duty, model.scenario)

    def _short_of_staff(self, point: Point) -> list[Constraint]:
        """By the likeliest figures: a simulated answer is confirmed afterwards."""
        if not self.wanting:
            return []
        self.trials.sure_sample(self.bounds, point, SHORT_RUN._replace(each_bound=True))
        return [bound for bound in self.wanting if self.trials.slack(bound, point).likely < 0]

    def _keeps_up(self, point: Point) -> bool:
        return self._is_staffed(point) and self.trials.keeps_up(point)

    def _is_staffed(self, point: Point) -> bool:
        return all(
            self.file.count_after(_path(name), max(staff), scenario) > 0
            for name, staff in self.staff(point).items()
            for scenario in self.file.scenarios
        )

    def _rise(self) -> bool:
        misses: Counter[int] = Counter()
        for _ in range(_MOST_RISES):
            if not self._keeps_up(self.point):
                self.point = self._moved({c: 1 + n // 8 for c, n in enumerate(self.point)})
                continue
            failing = self._short_of_staff(self.point)
            if not failing:
                return True
            cells = {cell for bound in failing for cell in self._blamed(bound)}
            misses.update(cells)
            # An interval that keeps failing may need help with its backlog, before it or after.
            steps = {self._beside(c, side): 1 for c in cells if misses[c] > 2 for side in (-1, 1)}
            steps |= {cell: 2 ** max(misses[cell] - 3, 0) for cell in cells}
            if (raised := self._moved(steps)) == self.point:
                break
            self.point = raised
        return self._keeps_up(self.point) and not self._short_of_staff(self.point)

    def _trim(self, stride: int) -> bool:
        """Take one away wherever that can be done. Returns whether it could anywhere."""
        before, tight = self.point, set[int]()
        batches = [
            [row * self.count + index for index in range(first, self.count, stride)]
            for row in self._dearest_first()
            for first in range(min(stride, self.count))
        ]
        while batches and self._trims_left > 0:
            batch = [c for c in batches.pop(0) if c not in tight and self.point[c] > self._least[c]]
            if not batch:
                continue
            self._trims_left -= 1
            lowered = self._moved(dict.fromkeys(batch, -1))
            failing = self._short_of_staff(lowered) if self._keeps_up(lowered) else None
            if failing == []:
                self.point = lowered
                batches.append(batch)
            elif culprits := self._culprits(batch, failing or []):
                tight |= culprits
                batches.insert(0, batch)
            else:
                batches += [batch[::2], batch[1::2]]
        return self.point != before

    def _culprits(self, batch: list[int], failing: list[Constraint]) -> set[int]:
        """The cells of a batch that alone can be blamed for some failure."""
        if len(batch) == 1:
            return set(batch)
        found = set[int]()
        for bound in failing:
            cells = self._blamed(bound)
            near = {self._beside(cell, side) for cell in cells for side in (-1, 0, 1)}
            suspects = set(cells).intersection(batch) or near.intersection(batch)
            found |= suspects if len(suspects) == 1 else set()
        return found

    def _blamed(self, bound: Constraint) -> list[int]:
        named = bound.query.station
        rows = [self.stations.index(named)] if named in self.stations else range(len(self.stations))
        intervals = self.day.overlapping(bound.query.window)
        return [row * self.count + index for row in rows for index in intervals]

    def _beside(self, cell: int, side: int) -> int:
        row, index = divmod(cell, self.count)
        moved = index + side
        inside = moved % self.count if self.day.period else min(max(moved, 0), self.count - 1)
        return row * self.count + inside

    def _moved(self, steps: dict[int, int]) -> Point:
        return tuple(
            min(staff + steps.get(cell, 0), self.most[cell // self.count])
            for cell, staff in enumerate(self.point)
        )

    def _dearest_first(self) -> list[int]:
        model = self.file.models()[0]
        costs = [model.stations[model.station_index[name]].cost for name in self.stations]
        return sorted(range(len(costs)), key=lambda row: -costs[row])


def _path(station: str) -> str:
    return join_path("stations", station, "servers")
