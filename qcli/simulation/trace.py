"""Writing one replication as a CSV file, with a row for each visit in order of completion."""

import codecs
import csv
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from qcli.files import csv_text, open_output
from qcli.numerics.arrays import Array
from qcli.simulation.kernel import codes
from qcli.simulation.kernel.world import TraceRow
from qcli.simulation.lowering.loads import LoadAnalysis
from qcli.simulation.lowering.plan import SimulationPlan, lower
from qcli.simulation.lowering.slots import TimeSlots
from qcli.simulation.lowering.tables import dtype_of
from qcli.simulation.replication import Checkpoint, HaltedError, Replication, TooManyTasksError
from qcli.simulation.settings import Settings
from qcli.text.quantities import SECONDS

_USUAL_TASKS = 20_000
COLUMNS = "task class priority station server arrival start end wait service outcome".split()  # noqa: SIM905
_OUTCOMES = "served abandoned superseded expired cut_off dropped balked unfinished".split()  # noqa: SIM905


def write_trace(target: Path, loads: LoadAnalysis, settings: Settings, seconds: float) -> bool:
    """Write a separate run from empty, to the horizon or for about `settings.tasks` tasks.

    Return whether it got that far within `seconds`. The file is well formed either way.
    """
    deadline, is_complete = time.monotonic() + seconds, True
    wanted = settings.tasks or _USUAL_TASKS
    plan = lower(loads, [], TimeSlots(), traced=True)
    replication = Replication(plan, settings.seed, 0, 2)
    replication.time_scale = 1.0
    if settings.progress:
        settings.progress("Writing the trace", None)
    with open_output(target) as file:
        writer = csv.writer(codecs.getwriter("utf-8")(file), lineterminator="\n")
        writer.writerow(COLUMNS)

        def take(rows: Array) -> None:
            writer.writerows(_cells(plan, rows))

        def is_late() -> bool:
            return time.monotonic() > deadline

        try:
            until = loads.model.horizon or wanted / (loads.task_rate or 1.0) / 2
            replication.advance(plan, [Checkpoint(until)], is_late, take)
            if not loads.model.horizon and 0 < replication.world.tasks_created < wanted:
                until *= wanted / replication.world.tasks_created
                replication.advance(plan, [Checkpoint(until)], is_late, take)
        except (TooManyTasksError, HaltedError):
            is_complete = False
        take(_unfinished(replication))
    return is_complete


def _unfinished(replication: Replication) -> Array:
    """Return trace rows for the visits that were still in progress at the end."""
    tasks = replication.tasks
    tasks = tasks[(tasks["state"] >= codes.WAITING) & (tasks["state"] <= codes.BLOCKED)]
    rows = np.zeros(len(tasks), dtype_of(TraceRow))
    for name in ("serial", "source", "server", "arrived", "started"):
        rows[name] = tasks[name]
    rows["node"], rows["outcome"] = tasks["visit"], codes.UNFINISHED
    return rows[np.argsort(rows["arrived"], kind="stable")]


def _cells(plan: SimulationPlan, rows: Array) -> Iterator[list[object]]:
    """Convert the kernel's trace rows to CSV rows, with times in seconds."""
    model, nodes = plan.model, plan.fixed["nodes"][rows["node"]]
    unit = SECONDS[model.units.time] if model.units.time else 1.0
    groups = plan.changing["groups"]
    first_server = groups["first_server"][plan.changing["stations"]["first_group"]].tolist()
    places = zip(nodes["station"].tolist(), nodes["priority"].tolist(), strict=True)
    for row, (s, rank) in zip(rows.tolist(), places, strict=True):
        serial, k, _, server, outcome, arrived, started, ended, waited, spent = row
        tasks, station = model.classes[k], csv_text(model.stations[s].name)
        stayed = outcome < codes.DROPPED
        times = (
            arrived,
            started if started >= 0 else None,
            ended if outcome != codes.UNFINISHED else None,
            waited if stayed else None,
            spent if stayed and started >= 0 else None,
        )
        yield [
            serial,
            csv_text(tasks.name),
            plan.priorities[rank] if rank >= 0 else tasks.priority,
            station,
            server - first_server[s] + 1 if server else None,
            *(None if value is None else value * unit for value in times),
            _OUTCOMES[outcome],
        ]
