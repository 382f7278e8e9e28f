"""Tables of figures by station, class and scenario, which stay readable on a large model."""

from collections.abc import Callable, Iterable, Iterator, Sequence

from qcli.measures.result import Row
from qcli.numerics.grouping import grouped
from qcli.render.blocks import Block, Cell, Notes, StyledText, TableBlock, heading_blocks
from qcli.render.numbers import NO_VALUE, format_row

ALL_CLASSES = "all"
MAX_LINES = 15
_MAX_COLUMNS = 6
_MAX_SCENARIOS = 6
# A network's table leaves out the details if it has the summaries, which say much the same.
_DETAILS = {"offered_load", "arrival_rate", "mean_queue"}
_SUMMARIES = {"throughput", "mean_wait", "mean_number"}

RowKey = tuple[str, str | None, str | None, str]  # scenario, station, class and measure
Grid = dict[tuple[str, ...], dict[str, Row]]  # the labels of a place -> measure -> row


def row_key(row: Row) -> RowKey:
    """What a row is about, which identifies it within one result."""
    return row.scenario, row.station, row.task_class, row.measure


def without_repeats(rows: Sequence[Row]) -> list[Row]:
    """The rows without those of an only class or station that repeat the whole system's."""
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
    """The tables for these rows, in a layout that suits the numbers of scenarios and stations.

    `after` returns the blocks that a command adds below the tables of a scenario.
    """
    scenarios = grouped(without_repeats(rows), lambda row: row.scenario)
    places = {_place(row, by_station=False) for shown in scenarios.values() for row in shown}
    simple = len(places) == 1 and all(map(_is_one_station, scenarios.values()))
    if len(scenarios) > 1 and (simple or (len(scenarios) > _MAX_SCENARIOS and not show_all)):
        yield from heading_blocks(title)
        yield from _across_scenarios(scenarios, simple=simple)
        yield from (block for name in scenarios if simple for block in after(name))
        return
    for name, shown in scenarios.items():
        yield from heading_blocks(title, name if len(scenarios) > 1 or name != "base" else None)
        tables = _one_station_tables if _is_one_station(shown) else _network_tables
        yield from tables(shown, show_all)
        yield from after(name)


def cell_of(row: Row | None) -> Cell:
    """A row's value as a table cell, highlighted if it is unbounded."""
    if row is None:
        return ""
    return StyledText(format_row(row), "bad") if row.unbounded else format_row(row)


def hidden_count_notes(**counts: int) -> Iterator[Notes]:
    """The note that says what a table leaves out, from counts such as `columns=3`."""
    if more := " and ".join(f"{count:,} more {what}" for what, count in counts.items() if count):
        yield Notes([f"{more}: --all shows them, as does --format csv."])


def _main_stations(stations: set[str | None]) -> set[str | None]:
    """The names without those of server groups, such as `desk/1`."""
    if len(stations) > 100:
        return stations
    return {name for name in stations if name and name.rpartition("/")[0] not in stations}


def _is_one_station(rows: Sequence[Row]) -> bool:
    """Whether the whole system and the station can share a table without a clash."""
    if len(_main_stations({row.station for row in rows} - {None})) > 1:
        return False
    station = _first_station(rows)
    return len({(_place(row, by_station=False), _line_label(row, station)) for row in rows}) == len(
        rows
    )


def _line_label(row: Row, station: str | None) -> str:
    """The label of a row's line: its measure, followed by its server group if it has one."""
    of_group = row.measure.lower() == "utilization" and row.station != station
    return f"{row.measure} {row.station}" if of_group else row.measure


def _first_station(rows: Sequence[Row]) -> str | None:
    return next((row.station for row in rows if row.station), None)


def _place(row: Row, *, by_station: bool) -> tuple[str, ...]:
    """The labels of a row's class and, with `by_station`, of its station."""
    name = ALL_CLASSES if row.task_class is None else row.task_class
    name = f'"{name}"' if row.task_class == ALL_CLASSES else name
    return (row.station or "", name) if by_station else (name,)


def _one_station_tables(rows: Sequence[Row], show_all: bool) -> Iterator[Block]:
    grid: Grid = {}
    station = _first_station(rows)
    for row in _station_measures_first(rows):
        grid.setdefault(_place(row, by_station=False), {})[_line_label(row, station)] = row
    yield from _grid_table(grid, "class", "classes", show_all)


def _station_measures_first(rows: Sequence[Row]) -> list[Row]:
    return sorted(rows, key=lambda row: row.station is None)


def _network_tables(rows: Sequence[Row], show_all: bool) -> Iterator[Block]:
    """Separate tables for the stations, the whole system, and each class at each station."""
    stations: Grid = {}
    system: Grid = {}
    pairs: Grid = {}
    hides_details = not show_all and {row.measure for row in rows} > _DETAILS | _SUMMARIES
    for row in (row for row in rows if not (hides_details and row.measure in _DETAILS)):
        if row.station is None:
            system.setdefault(_place(row, by_station=False), {})[row.measure] = row
        elif row.task_class is None:
            stations.setdefault((row.station,), {})[row.measure] = row
        else:
            pairs.setdefault(_place(row, by_station=True), {})[row.measure] = row
    if stations:
        busiest_first = dict(sorted(stations.items(), key=lambda item: -_busyness(item[1])))
        yield from _table_of_places(busiest_first, ["station"], "stations, less busy", show_all)
    if system:
        yield from _table_of_places(system, ["whole system"], "classes", show_all)
    if pairs and (show_all or not stations or not system):
        yield from _table_of_places(pairs, ["station", "class"], "lines", show_all)
    elif pairs or hides_details:
        more = [
            *(sorted(_DETAILS) if hides_details else ()),
            *(["classes by station"] if pairs else ()),
        ]
        yield Notes([f"--all adds {', '.join(more)}."])


def _busyness(figures: dict[str, Row]) -> float:
    """A sort key for stations: the utilization, and a little more if the queue is unbounded."""
    row = figures.get("utilization")
    if row is None:
        return -1.0 if len(figures) > 1 else -2.0  # infinite servers, then the nodes of a net
    return (row.value or 0.0) + 1e-6 * any(row.unbounded for row in figures.values())


def _across_scenarios(scenarios: dict[str, list[Row]], *, simple: bool) -> Iterator[Block]:
    """One table of all scenarios. Unless the model is `simple`, it shows only the totals."""
    grid: Grid = {}
    for name, rows in scenarios.items():
        whole = [r for r in rows if r.station is None and r.task_class is None]
        busy = [r for r in rows if r.measure == "utilization" and r.task_class is None]
        if simple:
            station = _first_station(rows)
            grid[name,] = {_line_label(row, station): row for row in _station_measures_first(rows)}
        elif whole or busy:
            top = {"top utilization": max(busy, key=lambda row: row.value or 0)} if busy else {}
            grid[name,] = top | {row.measure: row for row in whole}
        else:
            grid[name,] = {" ".join([r.measure, *_place(r, by_station=True)]): r for r in rows}
    yield from _grid_table(grid, "scenario", "scenarios", show_all=True)
    if not simple:
        yield Notes(["For stations and classes, add --scenario NAME or --all."])


def _grid_table(grid: Grid, corner: str, plural: str, show_all: bool) -> Iterator[Block]:
    """A table with a column for each place if there are few, and otherwise a line for each."""
    if len(grid) > _MAX_COLUMNS:
        yield from _table_of_places(grid, [corner], plural, show_all)
        return
    headers = [" ".join(place) for place in grid]
    lines = [[m, *(cell_of(figures.get(m)) for figures in grid.values())] for m in _measures(grid)]
    yield TableBlock(["measure", *(["value"] if headers == [ALL_CLASSES] else headers)], lines)


def _table_of_places(grid: Grid, labels: list[str], plural: str, show_all: bool) -> Iterator[Block]:
    """A table with a line for each place and a column for each measure."""
    shown = dict(list(grid.items())[: None if show_all else MAX_LINES])
    measures = _measures(shown)
    lines = [
        [*place, *(cell_of(figures.get(m)) for m in measures)] for place, figures in shown.items()
    ]
    yield TableBlock([*labels, *measures], lines, labels=len(labels), empty=NO_VALUE)
    yield from hidden_count_notes(**{plural: len(grid) - len(shown)})


def _measures(grid: Grid) -> list[str]:
    return list({measure: None for figures in grid.values() for measure in figures})
