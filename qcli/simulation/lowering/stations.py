"""Lowering stations, with their queues, servers and buffers, and their class-specific settings."""

import math

from qcli.errors import NoAnswerError
from qcli.model import core
from qcli.model.reach import reachable_stations
from qcli.simulation.kernel import codes
from qcli.simulation.kernel.primitives import mix
from qcli.simulation.kernel.records import (
    BufferRecord,
    GroupRecord,
    PairRecord,
    QueueRecord,
    ServerRecord,
    StationRecord,
)
from qcli.simulation.kernel.world import HashEntry
from qcli.simulation.lowering.loads import LoadAnalysis
from qcli.simulation.lowering.skills import groups_of
from qcli.simulation.lowering.slots import CellLayout
from qcli.simulation.lowering.tables import DistributionTable, stream_key

_DISCIPLINES = {
    "fcfs": codes.FCFS,
    "lcfs": codes.LCFS,
    "random": codes.RANDOM,
    "sjf": codes.SJF,
    "edf": codes.EDF,
    "ps": codes.PS,
}
_PREEMPTIONS = ("none", "resume", "restart", "resample")
_MAX_TRACKED_SERVERS = 100_000
_OVERTIME_FACTOR = 3  # server records for each of the peak staff, to allow for overtime


class StationTables:
    """Builds the records of all stations, queues, groups, servers, buffers and pairs."""

    def __init__(
        self,
        loads: LoadAnalysis,
        distributions: DistributionTable,
        cells: CellLayout,
        ranks: int,
        *,
        traced: bool,
    ) -> None:
        self._model, self._distributions, self._cells = loads.model, distributions, cells
        self._skills, self._ranks, self._traced = loads.skills, ranks, traced
        self.queues: list[QueueRecord] = []
        self.groups: list[GroupRecord] = []
        self.links: list[int] = []
        self.servers, self.buffers, self.pairs = (
            [ServerRecord()],
            [BufferRecord()],
            [_default_pair()],
        )
        self.level_count = 0
        self.pair_index: dict[tuple[int, int], int] = {}
        self.records = [self._station(s) for s in range(len(self._model.stations))]
        for name, members in self._model.nodes.items():
            for s in members:
                self.records[s].node_cell = cells.find("node", name, None)
        self._add_pairs()

    def pair(self, k: int, s: int) -> PairRecord:
        """Return the record for class `k` at station `s`, adding it if necessary."""
        if (k, s) not in self.pair_index:
            self.pair_index[k, s] = len(self.pairs)
            self.pairs.append(_default_pair())
        return self.pairs[self.pair_index[k, s]]

    def hashed_pairs(self) -> list[HashEntry]:
        """Return the open-addressing hash table in which the kernel looks up pairs."""
        entries = [HashEntry() for _ in range(2 << len(self.pair_index).bit_length())]
        for (k, s), index in self.pair_index.items():
            key = k * len(self.records) + s + 1
            place = mix(key) % len(entries)
            while entries[place].key:
                place = (place + 1) % len(entries)
            entries[place] = HashEntry(key, index)
        return entries

    def _add_buffer(self, limit: int | None) -> int:
        if limit is None:
            return 0
        self.buffers.append(BufferRecord(limit))
        return len(self.buffers) - 1

    def _station(self, s: int) -> StationRecord:
        given = self._model.stations[s]
        discipline = _DISCIPLINES.get(given.discipline, codes.POLICY)
        displaces = given.preemption != "none" or given.interrupt_cost > 0 or bool(given.shifts)
        obeys_priorities = given.priorities == "obey" and discipline != codes.POLICY
        level_count = 0
        if discipline in (codes.PS, codes.RANDOM):
            level_count = self._ranks if obeys_priorities else 1
        station = StationRecord(
            distribution=self._distributions.index(given.service),
            buffer=self._add_buffer(given.capacity),
            blocks=given.when_full == "block",
            discipline=discipline,
            preemption=_PREEMPTIONS.index(given.preemption),
            obeys_priorities=obeys_priorities,
            picks_at_random=given.pick == "random" and len(given.groups) > 1,
            hands_back=given.at_shift_end == "hand_back",
            interrupt_cost=given.interrupt_cost,
            tracks_victims=displaces and discipline != codes.PS,
            tracks_holders=bool(given.shifts or given.speed_profile),
            base_speed=given.speed,
            speed=given.speed,
            first_group=len(self.groups),
            first_queue=len(self.queues),
            queue_count=len(self._skills[s].groups),
            level_count=level_count,
            node_cell=-1,
            key=stream_key("station", given.name),
        )
        for serving_groups in self._skills[s].groups:
            groups = [station.first_group + g for g in serving_groups]
            self.queues.append(
                QueueRecord(
                    first_link=len(self.links),
                    link_count=len(groups),
                    group=groups[0] if groups else -1,
                    unstable_from=codes.UNLIMITED,
                    first_level=self.level_count,
                )
            )
            self.links += groups
            self.level_count += station.level_count
        for g, group in enumerate(groups_of(given)):
            self._add_group(s, g, group)
        return station

    def _add_group(self, s: int, g: int, given: core.ServerGroup) -> None:
        station = self._model.stations[s]
        size = int(station.shifts.values[0]) if station.shifts else given.count
        group = GroupRecord(station=s, size=size, speed=given.speed, first_server=len(self.servers))
        group.cell = self._cells.find("group", s, g)
        count = given.count * (_OVERTIME_FACTOR if station.shifts else 1)
        if station.breakdowns:
            if count > _MAX_TRACKED_SERVERS:
                raise NoAnswerError(
                    f"{station.name} has too many servers to simulate the breakdowns of each."
                )
            group.uptime = self._distributions.index(station.breakdowns.every)
            group.repair = self._distributions.index(station.breakdowns.repair)
        if station.breakdowns or (
            self._traced and count <= _MAX_TRACKED_SERVERS and station.discipline != "ps"
        ):
            group.server_count = count
            keys = (stream_key("server", station.name, g, m) for m in range(count))
            self.servers += (ServerRecord(len(self.groups), key) for key in keys)
        self.groups.append(group)

    def _add_pairs(self) -> None:
        model = self._model
        for s, station in enumerate(model.stations):
            for k, queue in self._skills[s].queue_of.items():
                self.pair(k, s).queue = queue
            for k, limit in (station.sections or {}).items():
                self.pair(k, s).buffer = self._add_buffer(limit)
        reached = (
            reachable_stations(model) if any(tasks.supersede for tasks in model.classes) else []
        )
        for k, tasks in enumerate(model.classes):
            for s, service in (tasks.service_at or {}).items():
                self.pair(k, s).distribution = self._distributions.index(service)
            for s in (*(tasks.next or ()), *(sorted(reached[k]) if tasks.supersede else ())):
                self.pair(k, s)
        for (kind, place, task_class), cell in self._cells.index.items():
            if kind == "at" and isinstance(place, int) and task_class is not None:
                self.pair(task_class, place).cell = cell

    def mark_unstable(self, s: int, queue: int, rank: int, arrivals_in_a_period: float) -> None:
        """Mark a queue as unstable from this priority rank down.

        The sample of tasks that is kept must occupy every server and outlast a period's quiet
        hours. Its size is a heuristic.
        """
        record = self.queues[self.records[s].first_queue + queue]
        servers = self._model.stations[s].servers
        kept = 2 * min(arrivals_in_a_period, 5_000) + (4 * servers if servers < math.inf else 0)
        record.unstable_from, record.sample_size = min(record.unstable_from, rank), 600 + int(kept)
        record.min_sample_size = 8 + int(kept / 2)


def _default_pair() -> PairRecord:
    return PairRecord(onward=-1, cell=-1)
