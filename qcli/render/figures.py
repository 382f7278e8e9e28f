"""Tables of figures by station, class and scenario, which stay readable on a large model."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeVar

from qcli.measures.result import Row
from qcli.render.blocks import Block, Cell, Notes, StyledText, TableBlock, heading_blocks
from qcli.render.numbers import NO_VALUE, format_row

ALL_CLASSES = "all"
MAX_LINES = 15
_MOST_COLUMNS = 6
_MOST_SCENARIOS = 6
# A network's table leaves these out when the others, which say much the same, are there.
_DETAILS = {"offered_load", "arrival_rate", "mean_queue"}
_THEIR_GIST = {"throughput", "mean_wait", "mean_number"}
_HOW_TO_SEE_MORE = "--all shows them, as does --format csv"

K = TypeVar("K")
R = TypeVar("R", bound=Row)
Grid = dict[tuple[str, ...], dict[str, Row]]  # the labels of a place -> measure -> row


def grouped(rows: Iterable[R], key: Callable[[R], K]) -> dict[K, list[R]]:
    groups: dict[K, list[R]] = {}
    for row in rows:
        groups.setdefault(key(row), []).append(row)
    return groups


def without_repeats(rows: Sequence[Row]) -> list[Row]:
    """Drop the rows of the only class, and of the only station, where the whole says the same."""
    classes = {row.task_class for row in rows} - {None}
    stations = _main_stations({row.station for row in rows} - {None})
    kept: dict[object, Row] = {}
    for row in rows:
        station = None if stations == {row.station} else row.station
        task_class = row.task_class if len(classes) > 1 else None
        value = row.value and f"{row.value:.9g}"  # sums in another order differ in the last bits
        whole = (row.scenario, station, task_class, row.measure, row.quality, value)
        kept.setdefault(whole, row)
    return list(kept.values())


def figure_blocks(
    rows: Sequence[Row],
    title: str | None,
    *,
    show_all: bool = False,
    after: Callable[[str], Iterable[Block]] = lambda scenario: (),
) -> Iterator[Block]:
    """`after` gives what a command has to add below the tables of a scenario."""
    scenarios = grouped(without_repeats(rows), lambda row: row.scenario)
    places = {_place(row, by_station=False) for shown in scenarios.values() for row in shown}
    simple = len(places) == 1 and all(map(_is_one_station, scenarios.values()))
    if len(scenarios) > 1 and (simple or (len(scenarios) > _MOST_SCENARIOS and not show_all)):
        yield from heading_blocks(title)
        yield from _across_scenarios(scenarios, simple=simple)
        yield from (block for name in scenarios if simple for block in after(name))
        return
    for name, shown in scenarios.items():
        yield from heading_blocks(title, name if len(scenarios) > 1 or name != "base" else None)
        tables = _one_station if _is_one_station(shown) else _network
        yield from tables(shown, show_all)
        yield from after(name)


def cell_of(row: Row | None) -> Cell:
    if row is None:
        return ""
    return StyledText(format_row(row), "bad") if row.unbounded else format_row(row)


def hidden_count_notes(**counts: int) -> Iterator[Notes]:
    """The note below a table that leaves out so many of each kind, such as `columns=3`."""
    if more := " and ".join(f"{count:,} more {what}" for what, count in counts.items() if count):
        yield Notes([f"{more}: {_HOW_TO_SEE_MORE}."])


def _main_stations(stations: set[str | None]) -> set[str | None]:
    """All but the groups of servers, `desk/1`, within them."""
    if len(stations) > 100:
        return stations
    return {name for name in stations if name and name.rpartition("/")[0] not in stations}


def _is_one_station(rows: Sequence[Row]) -> bool:
    """Whether the whole system and the station can share a table without a clash."""
    if len(_main_stations({row.station for row in rows} - {None})) > 1:
        return False
    station = _first_station(rows)
    return len({(_place(row, by_station=False), _line(row, station)) for row in rows}) == len(rows)


def _line(row: Row, station: str | None) -> str:
    """A group's utilization gets a line of its own."""
    of_group = row.measure.lower() == "utilization" and row.station != station
    return f"{row.measure} {row.station}" if of_group else row.measure


def _first_station(rows: Sequence[Row]) -> str | None:
    return next((row.station for row in rows if row.station), None)


def _place(row: Row, *, by_station: bool) -> tuple[str, ...]:
    name = ALL_CLASSES if row.task_class is None else row.task_class
    name = f'"{name}"' if row.task_class == ALL_CLASSES else name
    return (row.station or "", name) if by_station else (name,)


def _one_station(rows: Sequence[Row], show_all: bool) -> Iterator[Block]:
    grid: Grid = {}
    station = _first_station(rows)
    for row in _station_measures_first(rows):
        grid.setdefault(_place(row, by_station=False), {})[_line(row, station)] = row
    yield from _either_way(grid, "class", "classes", show_all)


def _station_measures_first(rows: Sequence[Row]) -> list[Row]:
    return sorted(rows, key=lambda row: row.station is None)


def _network(rows: Sequence[Row], show_all: bool) -> Iterator[Block]:
    stations: Grid = {}
    system: Grid = {}
    pairs: Grid = {}
    crowded = not show_all and {row.measure for row in rows} > _DETAILS | _THEIR_GIST
    for row in (row for row in rows if not (crowded and row.measure in _DETAILS)):
        if row.station is None:
            system.setdefault(_place(row, by_station=False), {})[row.measure] = row
        elif row.task_class is None:
            stations.setdefault((row.station,), {})[row.measure] = row
        else:
            pairs.setdefault(_place(row, by_station=True), {})[row.measure] = row
    if stations:
        busiest_first = dict(sorted(stations.items(), key=lambda item: -_load(item[1])))
        yield from _lines(busiest_first, ["station"], "stations, less busy", show_all)
    if system:
        yield from _lines(system, ["whole system"], "classes", show_all)
    if pairs and (show_all or not stations or not system):
        yield from _lines(pairs, ["station", "class"], "lines", show_all)
    elif pairs or crowded:
        more = [*(sorted(_DETAILS) if crowded else ()), *(["classes by station"] if pairs else ())]
        yield Notes([f"--all adds {', '.join(more)}."])


def _load(figures: dict[str, Row]) -> float:
    """Utilization. Among saturated stations, a queue that never ends comes first."""
    row = figures.get("utilization")
    if row is None:
        return -1.0 if len(figures) > 1 else -2.0  # endless servers, then the nodes of a net
    return (row.value or 0.0) + 1e-6 * any(row.unbounded for row in figures.values())


def _across_scenarios(scenarios: dict[str, list[Row]], *, simple: bool) -> Iterator[Block]:
    grid: Grid = {}
    for name, rows in scenarios.items():
        whole = [r for r in rows if r.station is None and r.task_class is None]
        busy = [r for r in rows if r.measure == "utilization" and r.task_class is None]
        if simple:
            station = _first_station(rows)
            grid[name,] = {_line(row, station): row for row in _station_measures_first(rows)}
        elif whole or busy:
            top = {"top utilization": max(busy, key=lambda row: row.value or 0)} if busy else {}
            grid[name,] = top | {row.measure: row for row in whole}
        else:
            grid[name,] = {" ".join([r.measure, *_place(r, by_station=True)]): r for r in rows}
    yield from _either_way(grid, "scenario", "scenarios", show_all=True)
    if not simple:
        yield Notes(["For stations and classes, add --scenario NAME or --all."])


def _either_way(grid: Grid, corner: str, plural: str, show_all: bool) -> Iterator[Block]:
    """A few places go across, with a line for each measure; many go down."""
    if len(grid) > _MOST_COLUMNS:
        yield from _lines(grid, [corner], plural, show_all)
        return
    headers = [" ".join(place) for place in grid]
    lines = [[m, *(cell_of(figures.get(m)) for figures in grid.values())] for m in _measures(grid)]
    yield TableBlock(["measure", *(["value"] if headers == [ALL_CLASSES] else headers)], lines)


def _lines(grid: Grid, labels: list[str], plural: str, show_all: bool) -> Iterator[Block]:
    shown = dict(list(grid.items())[: None if show_all else MAX_LINES])
    measures = _measures(shown)
    lines = [
        [*place, *(cell_of(figures.get(m)) for m in measures)] for place, figures in shown.items()
    ]
    yield TableBlock([*labels, *measures], lines, labels=len(labels), empty=NO_VALUE)
    if len(shown) < len(grid):
        yield Notes([f"{len(grid) - len(shown):,} more {plural}: {_HOW_TO_SEE_MORE}."])


def _measures(grid: Grid) -> list[str]:
    return list({measure: None for figures in grid.values() for measure in figures})
