"""The report of `qcli fit`, and the plots of the fitted profiles and distributions."""

from collections.abc import Iterator, Sequence

import numpy as np

from qcli.fitting.estimation.arrivals import FittedArrivals
from qcli.fitting.estimation.distributions import FittedDistribution
from qcli.fitting.estimation.poisson import PoissonTest
from qcli.fitting.formatting import format_period
from qcli.fitting.result import FitResult, LogSummary, ProfilePeriod
from qcli.fitting.validation import MISMATCH_THRESHOLD, ComparedRow
from qcli.fitting.writing import SERVER_SOURCES, WEEKDAYS
from qcli.render.blocks import (
    Block,
    Cell,
    Heading,
    Notes,
    Paragraph,
    StyledText,
    TableBlock,
)
from qcli.render.legend import legend
from qcli.render.numbers import NO_VALUE, dimension_of, display_unit, format_quantity, format_row
from qcli.render.plots.chart import Chart, Curve
from qcli.tables.time_units import HOUR, WEEK
from qcli.text.wording import abbreviated_list, counted

_PLOTTED_CLASSES = 3


def fit_blocks(result: FitResult) -> Iterator[Block]:
    """Yield the report: how the log was read, the estimates, and the check against the log."""
    yield from _reading_blocks(result.log, result.notes)
    yield from _arrival_blocks(result)
    yield from _distribution_blocks(result)
    yield _server_paragraph(result)
    yield from _validation_blocks(result)


def _time(seconds: float) -> str:
    return format_quantity(seconds, "time", "s")


def _precise_time(seconds: float) -> str:
    """Format a statistic of the log in seconds, so that users can check it against their own."""
    return f"{seconds:,.2f} s" if 1 <= seconds < HOUR else _time(seconds)


def _reading_blocks(log: LogSummary, notes: Sequence[str]) -> Iterator[Block]:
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
    for title, issues in (("Skipped", log.skipped), ("Counted, but incomplete", log.incomplete)):
        if issues:
            rows = [(issue.reason, f"{issue.rows:,}", f"{issue.line}") for issue in issues]
            yield TableBlock((title, "Rows", "First line"), rows)
    outcomes = {"served": log.served, "abandoned": log.abandoned, "turned away": log.dropped}
    breakdown = ", ".join(f"{count:,} {outcome}" for outcome, count in outcomes.items() if count)
    text = f"{counted(log.tasks, 'task')} in {_time(log.covered)}"
    text += f": {breakdown}." if breakdown else "."
    yield Paragraph(text if log.skipped else f"{text} No row was skipped.")


def _arrival_blocks(result: FitResult) -> Iterator[Block]:
    rows = [
        (
            c.name,
            f"{c.tasks:,}",
            _rate(c.arrivals.rate),
            *_poisson_cells(c.arrivals.test),
            _arrival_form(c.arrivals),
        )
        for c in result.classes
    ]
    if len(rows) > 1:
        total = sum(tasks.arrivals.rate for tasks in result.classes)
        rows.append(
            ("all", f"{result.log.tasks:,}", _rate(total), *_poisson_cells(result.poisson_test), "")
        )
    headers = ("Arrivals", "Tasks", "Rate", "Poisson", "cv", "p", "Written as")
    yield TableBlock(headers, rows, prose=(3, 6))
    notes = []
    if any(tasks.arrivals.test for tasks in result.classes):
        notes.append("cv is that of the interarrival times, and p is the Poisson test's p-value.")
    if result.period and result.classes[0].arrivals.profile:
        notes.append(_period_note(result.period, dated=result.log.first is not None))
    yield Notes(notes)


def _rate(rate: float) -> str:
    return (
        format_quantity(rate * HOUR, "rate", "1/h")
        if rate < 1
        else format_quantity(rate, "rate", "1/s")
    )


def _poisson_cells(test: PoissonTest | None) -> tuple[Cell, str, str]:
    """Return the cells for a Poisson test: the verdict, the cv and the p-value."""
    if test is None:
        return StyledText("too few", "quiet"), NO_VALUE, NO_VALUE
    verdict: Cell = StyledText("no", "uncertain")
    if test.poisson:
        verdict = "yes" if test.p_value >= 0.001 else "nearly"
    return verdict, f"{test.cv:.2f}", "<0.001" if test.p_value < 0.001 else f"{test.p_value:.3f}"


def _arrival_form(arrivals: FittedArrivals) -> str:
    form = "profile" if arrivals.profile else "distribution" if arrivals.gaps else "rate"
    return f"{form}, batches" if arrivals.batch else form


def _period_note(period: ProfilePeriod, *, dated: bool) -> str:
    length, step = format_period(period.length), format_period(period.step)
    text = f"Profiles repeat after {length}, in steps of {step}."
    groups = [
        " ".join(WEEKDAYS[day][:3] if dated else str(day) for day in days)
        for days in period.like_days
        if len(days) > 1
    ]
    return f"{text} Days that share a profile: {'; '.join(groups)}." if groups else text


def _distribution_blocks(result: FitResult) -> Iterator[Block]:
    classes, log, patience = result.classes, result.log, result.patience
    yield from _distribution_table("Interarrival", [(c.name, c.arrivals.gaps) for c in classes])
    yield from _distribution_table("Service", [(c.name, c.service) for c in classes])
    own = [(c.name, c.patience) for c in classes if not patience or c.patience is not patience.law]
    if patience and len(own) < len(classes):
        own.append(
            (classes[0].name if len(classes) == 1 else "others" if own else "all", patience.law)
        )
    yield from _distribution_table("Patience", own)
    lines = []
    if any(tasks.service.distance is not None for tasks in classes):
        lines.append("Misfit: the largest difference between the model's CDF and the log's.")
    if log.mean_service and log.service_cv is not None:
        lines.append(
            f"All services: mean {_precise_time(log.mean_service)}, cv {log.service_cv:.3f}."
        )
    if patience:
        median = (
            f" The median patience is {_precise_time(patience.median)}." if patience.median else ""
        )
        lines.append(
            f"Tasks that abandoned had waited {_precise_time(patience.naive_mean)} on average. "
            "Counting the waits of served tasks too, an exponential patience has mean "
            f"{_precise_time(patience.corrected_mean)}.{median} Beyond the longest waits the "
            "patience distribution is extrapolated, which affects its mean but hardly the waits."
        )
    yield Notes(lines)


def _distribution_table(
    title: str, distributions: Sequence[tuple[str, FittedDistribution | None]]
) -> Iterator[TableBlock]:
    rows = [
        (
            name,
            fitted.dist,
            f"{fitted.cases:,}",
            _time(fitted.mean),
            f"{fitted.cv:.2f}",
            NO_VALUE if fitted.distance is None else f"{fitted.distance:.1%}",
        )
        for name, fitted in distributions
        if fitted
    ]
    if rows:
        yield TableBlock((title, "Distribution", "Cases", "Mean", "cv", "Misfit"), rows, prose=(1,))


def _server_paragraph(result: FitResult) -> Paragraph:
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
        text += f" The capacity is {counted(result.station.capacity, 'task')}."
    return Paragraph(text)


def _validation_blocks(result: FitResult) -> Iterator[Block]:
    if not result.results:
        yield Paragraph(
            "The log has no waits, so the model could not be checked against it.", "uncertain"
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


def _agreement(row: ComparedRow) -> Cell:
    if row.differs:
        return StyledText("differs", "bad")
    if row.value is None:
        return ""
    close = abs(row.value - row.log) <= MISMATCH_THRESHOLD * row.log
    return StyledText("agrees", "good") if close else StyledText("within noise", "uncertain")


def fit_charts(result: FitResult) -> list[Chart]:
    """Return charts of the profiles, and of the distributions of the largest classes."""
    largest = sorted(result.classes, key=lambda tasks: -tasks.tasks)[:_PLOTTED_CLASSES]
    charts = list(_profile_charts(result)) if result.period else []
    for tasks in largest:
        distributions = {
            "Interarrival times": tasks.arrivals.gaps,
            "Service": tasks.service,
            "Patience": tasks.patience,
        }
        for title, fitted in distributions.items():
            if fitted:
                charts += _survival_chart(f"{title}: {tasks.name}", fitted)
    return charts


def _profile_charts(result: FitResult) -> Iterator[Chart]:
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
        yield Chart("Arrivals", x_label, "tasks per hour", [curve("all", total, HOUR), *curves])
    if profile := result.station.servers.profile:
        yield Chart("Servers", x_label, "on duty", [curve("", profile)])


def _survival_chart(title: str, fitted: FittedDistribution) -> Iterator[Chart]:
    """Yield the fitted and the observed survival function, if the fit has data."""
    if fitted.data is None or not len(fitted.data.edges):
        return
    # The last half percent would squeeze the rest into a corner.
    shown = np.cumsum(fitted.data.events)[:-1] <= 0.995 * fitted.cases
    shown[0] = True
    edges = np.append(0.0, fitted.data.edges[shown])
    factor, suffix = display_unit(edges[-1], "time", "s")
    x = (edges * factor).tolist()
    curves = [
        Curve("log", x, (100 * np.append(1.0, fitted.data.survival[shown])).tolist()),
        Curve(fitted.dist, x, (100 * fitted.distribution.tail(edges)).tolist()),
    ]
    yield Chart(title, f"time ({suffix.strip()})", "share that is longer (%)", curves)
