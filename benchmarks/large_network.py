"""The time and memory of `analyze` on large networks, as a whole command, relative to M/M/1."""

import json
import random
import tempfile
from pathlib import Path

from benchmarks.timing import MM1, QCLI, print_table, usage

STATIONS, CLASSES = 1_000, 100
VISITS = 10  # per task: exactly on a route, and on average with `next`


def routed(stations: int, classes: int) -> dict:
    """Return a network in which each class has its own route."""
    draw = random.Random(1)
    model = _base(stations, classes, draw)
    for tasks in model["classes"].values():
        tasks["route"] = [f"s{draw.randrange(stations)}" for _ in range(VISITS)]
    return model


def meshed(stations: int, classes: int) -> dict:
    """Return a network in which each station feeds three others, so every class visits them all."""
    draw = random.Random(1)
    model = _base(stations, classes, draw)
    for index, station in enumerate(model["stations"].values()):
        targets = [(index + 1) % stations, *draw.sample(range(stations), 2)]
        station["next"] = {f"s{target}": round((1 - 1 / VISITS) / 3, 3) for target in targets}
    for tasks in model["classes"].values():
        tasks["route"] = [f"s{draw.randrange(stations)}"]
    return model


def general(stations: int, classes: int) -> dict:
    """Return the mesh with three priorities and general service, which needs the decomposition."""
    model = meshed(stations, classes)
    for station in model["stations"].values():
        station["service"] = {"mean": station["service"], "cv": 0.5}
    for index, tasks in enumerate(model["classes"].values()):
        tasks["priority"] = 1 + index % 3
    return model


def _base(stations: int, classes: int, draw: random.Random) -> dict:
    return {
        "stations": {
            f"s{index}": {"servers": draw.choice([1, 1, 2]), "service": draw.randint(50, 150) / 100}
            for index in range(stations)
        },
        "classes": {f"c{index}": {"arrivals": 0.08} for index in range(classes)},
    }


def _as_yaml(model: dict) -> str:
    lines = []
    for section, entries in model.items():
        lines.append(f"{section}:")
        lines += (f"  {name}: {json.dumps(entry)}" for name, entry in entries.items())
    return "\n".join(lines).replace('"', "")


def main() -> None:
    """Print a row for each kind of network."""
    baseline, rows = usage(MM1), []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "network.yaml"
        for build in (routed, meshed, general):
            runs = []
            for scale, repeats in ((1, 3), (10, 1)):
                path.write_text(_as_yaml(build(STATIONS * scale, CLASSES * scale)))
                runs.append(usage([*QCLI, "analyze", path], repeats))
            small, large = runs
            rows.append(
                (
                    build.__name__,
                    f"{small.seconds:.2f} s, {small.megabytes:.0f} MB",
                    f"{small.seconds / baseline.seconds:.1f}",
                    f"{large.seconds:.2f} s, {large.megabytes:.0f} MB",
                    f"{large.seconds / small.seconds:.1f}",
                    f"{large.megabytes / small.megabytes:.1f}",
                )
            )
    print(f"`analyze M/M/1`: {baseline.seconds:.2f} s of CPU, {baseline.megabytes:.0f} MB\n")
    sizes = [f"{STATIONS * scale:,} stations, {CLASSES * scale:,} classes" for scale in (1, 10)]
    print_table(["network", sizes[0], "÷ M/M/1", sizes[1], "time grows", "memory grows"], rows)


if __name__ == "__main__":
    main()
