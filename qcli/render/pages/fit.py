"""The report on a fitted log, and the plots of the fits."""

from collections.abc import Iterator, Sequence

import numpy as np

from qcli.fitting.arrivals import Arrivals
from qcli.fitting.comparison import NOTABLE, Compared
from qcli.fitting.distributions import Law
from qcli.fitting.fit import Fit, LogSummary, Period
from qcli.fitting.poisson import PoissonTest
from qcli.fitting.writer import SERVER_SOURCES, WEEKDAYS
from qcli.render.blocks import (
    Block,
    Cell,
    Heading,
    Notes,
    Paragraph,
    StyledText,
    TableBlock,
    abbreviated_list,
)
from qcli.render.legend import legend
from qcli.render.numbers import NO_VALUE, dimension_of, display_unit, format_quantity, format_row
from qcli.render.plots.chart import Chart, Curve
from qcli.tables.arrays import HOUR, WEEK
from qcli.tables.formatting import counted, round_span

_PLOTTED_CLASSES = 3


def fit_blocks(result: Fit) -> Iterator[Block]:
    yield from _reading(result.log, result.notes)
    yield from _arrivals(result)
    yield from _laws(result)
    yield _servers(result)
    yield from _comparison(result)


def _time(seconds: float) -> str:
    return format_quantity(seconds, "time", "s")


def _seconds(seconds: float) -> str:
    """A figure of the log itself, as its owner would check it."""
    return f"{seconds:,.2f} s" if 1 <= seconds < HOUR else _time(seconds)


def _reading(log: LogSummary, notes: Sequence[str]) -> Iterator[Block]:
    yield Heading(f"{log.file} · {log.format} · {counted(log.rows, 'row')}")
    yield TableBlock(
        ("Role", "Column", "Read as"),
        [(c.role, c.name, c.read_as) for c in log.columns],
        prose=(1, 2),
    )
    unused = (
        [f"Not used: {abbreviated_list(log.unused_columns, 12)}."] if log.unused_columns else []
    )
    yield Notes([*unused, *notes])
    for title, tallies in (("Skipped", log.skipped), ("Counted, but incomplete", log.incomplete)):
        if tallies:
            rows = [(tally.reason, f"{tally.rows:,}", f"{tally.line}") for tally in tallies]
            yield TableBlock((title, "Rows", "First line"), rows)
    fates = {"served": log.served, "abandoned": log.abandoned, "turned away": log.dropped}
    ends = ", ".join(f"{count:,} {fate}" for fate, count in fates.items() if count)
    text = f"{counted(log.tasks, 'task')} in {_time(log.covered)}{ends and f': {ends}'}."
    yield Paragraph(text if log.skipped else f"{text} No row was skipped.")


def _arrivals(result: Fit) -> Iterator[Block]:
    rows = [
        (c.name, f"{c.tasks:,}", _rate(c.arrivals.rate), *_test(c.arrivals.test), _form(c.arrivals))
        for c in result.classes
    ]
    if len(rows) > 1:
        total = sum(tasks.arrivals.rate for tasks in result.classes)
        rows.append(("all", f"{result.log.tasks:,}", _rate(total), *_test(result.poisson_test), ""))
    headers = ("Arrivals", "Tasks", "Rate", "Poisson", "Gap cv", "p", "Written as")
    yield TableBlock(headers, rows, prose=(3, 6))
    if result.period and result.classes[0].arrivals.profile:
        yield Notes([_period(result.period, dated=result.log.first is not None)])


def _rate(rate: float) -> str:
    return (
        format_quantity(rate * HOUR, "rate", "1/h")
        if rate < 1
        else format_quantity(rate, "rate", "1/s")
    )


def _test(test: PoissonTest | None) -> tuple[Cell, str, str]:
    if test is None:
        return StyledText("too few", "quiet"), NO_VALUE, NO_VALUE
    verdict: Cell = StyledText("no", "doubt")
    if test.poisson:
        verdict = "yes" if test.p_value >= 0.001 else "nearly"
    return verdict, f"{test.cv:.2f}", "<0.001" if test.p_value < 0.001 else f"{test.p_value:.3f}"


def _form(arrivals: Arrivals) -> str:
    form = "profile" if arrivals.profile else "gaps" if arrivals.gaps else "rate"
    return f"{form}, batches" if arrivals.batch else form


def _period(period: Period, dated: bool) -> str:
    text = (
        f"Profiles repeat after {round_span(period.length)}, in steps of {round_span(period.step)}."
    )
    groups = [
        " ".join(WEEKDAYS[day][:3] if dated else str(day) for day in days)
        for days in period.like_days
        if len(days) > 1
    ]
    return f"{text} Days that share one: {'; '.join(groups)}." if groups else text


def _laws(result: Fit) -> Iterator[Block]:
    classes, log, patience = result.classes, result.log, result.patience
    yield from _law_table("Gaps", [(c.name, c.arrivals.gaps) for c in classes])
    yield from _law_table("Service", [(c.name, c.service) for c in classes])
    own = [(c.name, c.patience) for c in classes if not patience or c.patience is not patience.law]
    if patience and len(own) < len(classes):
        own.append(
            (classes[0].name if len(classes) == 1 else "others" if own else "all", patience.law)
        )
    yield from _law_table("Patience", own)
    lines = []
    if any(tasks.service.distance is not None for tasks in classes):
        lines.append("Misfit: the largest gap between the model's CDF and the log's.")
    if log.mean_service and log.service_cv is not None:
        lines.append(f"All services: mean {_seconds(log.mean_service)}, cv {log.service_cv:.3f}.")
    if patience:
        median = f", and the median is {_seconds(patience.median)}" if patience.median else ""
        lines.append(
            f"Those that gave up had waited {_seconds(patience.naive_mean)} on average. With the "
            "waits of the rest, an exponential patience has mean "
            f"{_seconds(patience.corrected_mean)}{median}. Past the longest waits, the shape of "
            "patience is a guess, and so is its mean; the waits depend little on either."
        )
    yield Notes(lines)


def _law_table(title: str, laws: Sequence[tuple[str, Law | None]]) -> Iterator[TableBlock]:
    rows = [
        (
            name,
            law.dist,
            f"{law.cases:,}",
            _time(law.mean),
            f"{law.cv:.2f}",
            NO_VALUE if law.distance is None else f"{law.distance:.1%}",
        )
        for name, law in laws
        if law
    ]
    if rows:
        yield TableBlock((title, "Distribution", "Cases", "Mean", "cv", "Misfit"), rows, prose=(1,))


def _servers(result: Fit) -> Paragraph:
    servers = result.station.servers
    count = (
        f"{min(servers.profile):,} to {servers.count:,}"
        if servers.profile
        else f"{servers.count:,}"
    )
    text = f"Servers: {count}, {SERVER_SOURCES[servers.source]}."
    if servers.availability is not None and servers.availability < 0.95:
        text += f" While tasks waited, {servers.availability:.0%} of them were serving."
    if result.station.capacity:
        text += f" There is room for {counted(result.station.capacity, 'task')}."
    return Paragraph(text)


def _comparison(result: Fit) -> Iterator[Block]:
    if not result.results:
        yield Paragraph(
            "The log has no waits, so the model could not be checked against it.", "doubt"
        )
        return
    rows = [
        (
            f"{row.measure}, {row.task_class}" if row.task_class else row.measure,
            format_quantity(row.log, dimension_of(row.measure), row.unit),
            format_row(row),
            _agreement(row),
        )
        for row in result.results
    ]
    yield TableBlock(("Check", "Log", "Model", ""), rows, prose=(3,))
    yield legend(result.results, result.run, result.confidence)


def _agreement(row: Compared) -> Cell:
    if row.differs:
        return StyledText("differs", "bad")
    if row.value is None:
        return ""
    close = abs(row.value - row.log) <= NOTABLE * row.log
    return StyledText("agrees", "good") if close else StyledText("within chance", "doubt")


def fit_charts(result: Fit) -> list[Chart]:
    """The profiles, then each law beside the log's, for the largest classes."""
    largest = sorted(result.classes, key=lambda tasks: -tasks.tasks)[:_PLOTTED_CLASSES]
    charts = list(_profile_charts(result)) if result.period else []
    for tasks in largest:
        laws = {"Gaps": tasks.arrivals.gaps, "Service": tasks.service, "Patience": tasks.patience}
        for title, law in laws.items():
            charts += _law_chart(f"{title}: {tasks.name}", law) if law else ()
    return charts


def _profile_charts(result: Fit) -> Iterator[Chart]:
    assert result.period
    length, step = result.period.length, result.period.step
    factor, suffix = display_unit(length, "time", "s")
    x = (np.arange(round(length / step) + 1) * step * factor).tolist()
    from_monday = length == WEEK and result.log.first
    x_label = "days from Monday 00:00" if from_monday else f"time in the period ({suffix.strip()})"

    def curve(label: str, values: Sequence[float], scale: float = 1.0) -> Curve:
        return Curve(label, x, [value * scale for value in (*values, values[-1])], steps=True)

    classes = sorted(result.classes, key=lambda tasks: -tasks.tasks)
    if classes[0].arrivals.profile:
        total = np.sum([tasks.arrivals.profile for tasks in classes], axis=0).tolist()
        each = classes[:_PLOTTED_CLASSES] if len(classes) > 1 else []
        curves = [curve(tasks.name, tasks.arrivals.profile, HOUR) for tasks in each]
        yield Chart("Arrivals", x_label, "tasks an hour", [curve("all", total, HOUR), *curves])
    if profile := result.station.servers.profile:
        yield Chart("Servers", x_label, "on duty", [curve("", profile)])


def _law_chart(title: str, law: Law) -> Iterator[Chart]:
    if law.data is None or not len(law.data.edges):
        return
    # The last half percent would squeeze the rest into a corner.
    shown = np.cumsum(law.data.events)[:-1] <= 0.995 * law.cases
    shown[0] = True
    edges = np.append(0.0, law.data.edges[shown])
    factor, suffix = display_unit(edges[-1], "time", "s")
    x = (edges * factor).tolist()
    curves = [
        Curve("log", x, (100 * np.append(1.0, law.data.survival[shown])).tolist()),
        Curve(law.dist, x, (100 * law.distribution.tail(edges)).tolist()),
    ]
    yield Chart(title, f"time ({suffix.strip()})", "share that is longer (%)", curves)
