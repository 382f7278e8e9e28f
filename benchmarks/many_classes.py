"""The time of `analyze`, as a whole command, on 800 classes and on 8,000."""

import json
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from benchmarks.timing import QCLI, cpu_seconds, print_table

FEW, MANY = 800, 8_000
LOAD = 0.8

Entry = dict[str, Any]


def one_station(count: int, each: Callable[[int], Entry] = lambda _: {}, **station: Any) -> Entry:
    """Classes of unequal rates that load a station to 80%. `each` gives a class its own keys."""
    rate = LOAD * station.get("servers", 1) / count
    classes = {
        f"c{index}": {"arrivals": rate * (0.5 + index / count), **each(index)}
        for index in range(count)
    }
    return {"stations": {"desk": {"service": 1, **station}}, "classes": classes}


def own_service(count: int, **station: Any) -> Entry:
    """Each class has a mean service time of its own."""
    return one_station(count, lambda index: {"service": 1.1 - 0.2 * index / count}, **station)


def own_patience(count: int) -> Entry:
    """Each class has a mean patience of its own."""
    return one_station(count, lambda index: {"patience": 5 + index / count}, servers=5)


def own_priority(count: int, **station: Any) -> Entry:
    """Each class has a priority of its own."""
    return one_station(count, lambda index: {"priority": index + 1}, **station)


def sized(count: int) -> Entry:
    """Service is in proportion to size."""
    return one_station(count, lambda index: {"size": 1 + index % 2}, service={"per_size": 0.6})


def network(count: int, each: Callable[[int], Entry] = lambda _: {}) -> Entry:
    """Three stations. Half of the classes have a route, and the others follow `next`."""
    model = one_station(count, lambda i: {"route": ["desk", "check"][: 1 + i % 2], **each(i)})
    model["stations"]["desk"]["next"] = {"check": 0.3, "office": 0.4}
    model["stations"] |= {"check": {"service": 2, "servers": 2}, "office": {"service": 1.5}}
    return model


def with_standards(model: Entry) -> Entry:
    """The model with two standards for each class."""
    bounds = {"mean_wait": 10, "response_p90": 30}
    standards = [{"measure": name, "class": "each", "max": most} for name, most in bounds.items()]
    return model | {"standards": standards}


SHAPES: dict[str, Callable[[int], Entry]] = {
    "one server": one_station,
    "gamma service": lambda count: one_station(count, service={"mean": 1, "cv": 0.7}),
    "a service time for each class": own_service,
    "50 servers": lambda count: one_station(count, servers=50),
    "3 priorities": lambda count: one_station(count, lambda index: {"priority": 1 + index % 3}),
    "a priority for each class": own_priority,
    "patience": lambda count: one_station(count, lambda _: {"patience": 5}, servers=5),
    "a patience for each class": own_patience,
    "finite capacity": lambda count: one_station(count, servers=2, capacity=10),
    "finite capacity, a service time for each class": lambda count: own_service(count, capacity=5),
    "service by size": sized,
    "standards for each class": lambda count: with_standards(one_station(count)),
    "network": network,
    "network, standards for each class": lambda count: with_standards(network(count)),
    "network, a priority for each class": lambda count: network(
        count, lambda i: {"priority": i + 1}
    ),
}

# These shapes are asked for the mean wait alone, as their percentiles would take minutes.
MEAN_ONLY = {
    "patience",
    "a patience for each class",
    "finite capacity, a service time for each class",
}


def main(names: list[str] | None = None) -> None:
    """Print the CPU time of the named shapes, or of all, with table and with JSON output."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        paths = {count: Path(folder) / f"{count}.json" for count in (FEW, MANY)}
        for name in names or SHAPES:
            for count, path in paths.items():
                path.write_text(json.dumps(SHAPES[name](count)))
            cells = [name]
            for form in ("table", "json"):
                flags = ["--format", form]
                if name in MEAN_ONLY:
                    flags += ["--measure", "mean_wait"]
                few, many = (
                    cpu_seconds([*QCLI, "analyze", str(path), *flags], repeats=1)
                    for path in paths.values()
                )
                cells += [f"{few:.2f}", f"{many:.2f}", f"{many / few:.1f}"]
            rows.append(cells)
    headers = [f"table, {FEW}", f"{MANY:,}", "ratio", f"JSON, {FEW}", f"{MANY:,}", "ratio"]
    print_table(["CPU seconds", *headers], rows)


if __name__ == "__main__":
    main(sys.argv[1:])
