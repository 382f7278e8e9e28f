"""The page of `qcli standards-check`."""

from collections.abc import Iterator, Sequence

from qcli.decide.check.check import Check, ScenarioVerdict
from qcli.decide.core.overrides import as_flags
from qcli.decide.core.standard_rows import StandardRow
from qcli.render.blocks import (
    Block,
    Heading,
    Notes,
    Paragraph,
    TableBlock,
    Verbatim,
    hidden_note,
    title_of,
)
from qcli.render.numbers import format_row
from qcli.render.pages.feasible_range import feasible_range_text
from qcli.render.standards import (
    TONES,
    bounds_text,
    interval_lines,
    label,
    margin_text,
    methods_note,
    rows_to_show,
    verdict_cell,
)
from qcli.text import shell
from qcli.text.wording import abbreviated_list

_WIDTH = 80


def check_blocks(result: Check, *, show_all: bool = False) -> Iterator[Block]:
    """For each scenario, its standards, feasible range and remedies; then the overall verdict."""
    several = len(result.scenarios) > 1
    for scenario in result.scenarios:
        name = scenario.scenario if several or scenario.scenario != "base" else None
        title = title_of(result.model, name)
        state = scenario.reason or scenario.verdict
        yield Heading(f"{title}: {state}" if title else state.capitalize())
        rows = [row for row in result.results if row.scenario == scenario.scenario]
        yield from _standards(rows, scenario, show_all=show_all)
        yield from _remedies(result, scenario.scenario, several=several)
    yield methods_note(result, result.confidence)
    yield Paragraph(_conclusion(result), TONES[result.verdict])


def _standards(
    rows: Sequence[StandardRow], scenario: ScenarioVerdict, *, show_all: bool
) -> Iterator[Block]:
    model, shown = scenario.feasible_range.model, rows_to_show(rows, show_all=show_all)
    by_station = any([row.station] != list(model.station_index) for row in rows if row.station)
    lines = [
        (
            label(row, model.units, by_station=by_station),
            format_row(row),
            bounds_text(row),
            margin_text(row),
            verdict_cell(row.verdict),
        )
        for row in shown
    ]
    if lines:
        yield TableBlock(("standard", "figure", "bound", "margin", "verdict"), lines)
    yield from hidden_note(len(rows) - len(shown), "standards")
    intervals = interval_lines(shown, model.units, by_station=by_station)
    remarks = [
        *intervals,
        scenario.note if scenario.reason else None,
        feasible_range_text(scenario),
        scenario.range_overload,
        scenario.searched,
    ]
    yield Notes([remark for remark in remarks if remark], "plain")


def _remedies(result: Check, scenario: str, *, several: bool) -> Iterator[Block]:
    remedies = [remedy for remedy in result.remedies if remedy.scenario == scenario]
    if scenario in result.without_remedy:
        yield Paragraph("No remedy was found, neither a single change nor a combination.")
    if not remedies:
        return
    only = f" (with {shell.flag('--scenario', scenario)})" if several else ""
    subject = "Any one of these changes" if len(remedies) > 1 else "This change"
    yield Paragraph(f"{subject} meets the standards{only}:")
    pairs = [
        (
            each.description if each.quality == "exact" else f"{each.description} (simulated)",
            " ".join(as_flags(each.set)),
        )
        for each in remedies
    ]
    fitting = (len(text) for text, flags in pairs if len(text) + len(flags) + 4 <= _WIDTH)
    width = max(fitting, default=0)
    yield Verbatim(
        "\n".join(
            f"  {text:{width}}  {flags}"
            if max(len(text), width) + len(flags) + 4 <= _WIDTH
            else f"  {text}\n    {flags}"
            for text, flags in pairs
        )
    )
    effects = [f"{each.description}: {text}" for each in remedies for text in each.side_effects]
    yield Notes(effects, "uncertain")


def _conclusion(result: Check) -> str:
    names = [each.scenario for each in result.scenarios if each.verdict == result.verdict]
    where = f" in {abbreviated_list(names)}" if len(result.scenarios) > 1 else ""
    if result.verdict == "compatible":
        return f"Compatible: every standard holds{' in every scenario' if where else ''}."
    if result.verdict == "incompatible":
        return f"Incompatible: the standards fail{where}."
    if any(row.verdict == "undecided" and row.value is None for row in result.results):
        return f"Undecided{where}: a figure has no value, for the reason given above."
    if any(row.verdict == "undecided" and None in (row.low, row.high) for row in result.results):
        return f"Undecided{where}: the simulation was too short. Try a longer --time-limit."
    return f"Undecided{where}: too close to call. A longer --time-limit may decide it."
