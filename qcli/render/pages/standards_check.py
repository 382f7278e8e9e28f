"""The page of `qcli standards-check`."""

import math
from collections.abc import Iterator, Sequence

from qcli.decide.check.check import Check, ScenarioVerdict
from qcli.decide.check.feasible_range import FACTORS
from qcli.decide.core.overrides import as_flags, round_significant
from qcli.decide.core.wording import StandardRow
from qcli.decide.search.boundary import Boundary
from qcli.decide.search.factor import FeasibleInterval
from qcli.render.blocks import (
    Block,
    Heading,
    Notes,
    Paragraph,
    TableBlock,
    Verbatim,
    abbreviated_list,
)
from qcli.render.numbers import format_row
from qcli.render.standards import (
    TONES,
    bounds_text,
    evidence,
    interval_lines,
    label,
    left_out,
    margin_text,
    most_telling,
    verdict_cell,
)
from qcli.text import shell

_WIDTH = 80
_WIDE_ERROR = 0.25  # of an end of a range; beyond it, the two ends of its interval say more


def check_blocks(result: Check, *, show_all: bool = False) -> Iterator[Block]:
    several = len(result.scenarios) > 1
    for scenario in result.scenarios:
        name = scenario.scenario if several or scenario.scenario != "base" else None
        title = " · ".join(part for part in (result.model, name) if part)
        state = scenario.reason or scenario.verdict
        yield Heading(f"{title}: {state}" if title else state.capitalize())
        rows = [row for row in result.results if row.scenario == scenario.scenario]
        yield from _standards(rows, scenario, show_all)
        yield from _remedies(result, scenario.scenario, several)
    yield evidence(result, result.confidence)
    yield Paragraph(_conclusion(result), TONES[result.verdict])


def _standards(
    rows: Sequence[StandardRow], scenario: ScenarioVerdict, show_all: bool
) -> Iterator[Block]:
    model, shown = scenario.leeway.model, most_telling(rows, show_all)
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
    yield from left_out(len(rows) - len(shown))
    intervals = interval_lines(shown, model.units, by_station=by_station)
    remarks = [*intervals, scenario.note if scenario.reason else None, _ranges(scenario)]
    remarks += [scenario.range_overload, scenario.searched]
    yield Notes([remark for remark in remarks if remark], "plain")


def _ranges(scenario: ScenarioVerdict) -> str | None:
    leeway = scenario.leeway
    spans = {factor: leeway.nearest(factor) for factor in FACTORS}
    found = [_span(factor, span) for factor, span in spans.items() if span]
    none = [factor for factor in leeway.ranges if not spans[factor]]
    if not found:
        if len(none) < len(FACTORS):
            return None
        tried = " that was tried" if leeway.searched else ""
        return f"No change of load alone, or of pace alone,{tried} meets all."
    verb = "hold" if scenario.verdict == "compatible" else "would hold"
    text = f"All {verb} at {', or at '.join(found)}"
    text += " (by simulation)." if scenario.range_quality == "simulated" else "."
    if "pace" not in none:
        return text
    tried = " that was tried" if leeway.ranges["pace"].scan else " alone"
    return f"{text} No pace{tried} meets all."


def _span(factor: str, span: FeasibleInterval) -> str:
    low, high = _end(span.low, math.inf), _end(span.high, 0.0)
    if span.low.value == span.high.value or (low and low == high):
        return f"a {factor} of {span.low.value:.8g}"
    if low and high:
        return f"a {factor} of {low} to {high}"
    return (
        f"a {factor} up to {high}" if high else f"a {factor} from {low}" if low else f"any {factor}"
    )


def _end(edge: Boundary, inwards: float) -> str | None:
    """Rounded into the range, so that the figure shown can be used."""
    if edge.value in (0, math.inf):
        return None
    if edge.cause is None:
        return f"{edge.value:.4g} (saturation)"
    if edge.error is None:
        return f"{round_significant(edge.value, 4, inwards):g}"
    if edge.interval and edge.error > _WIDE_ERROR * edge.value:
        return f"a limit between {edge.interval[0]:.2g} and {edge.interval[1]:.2g}"
    error = round_significant(max(edge.error, edge.value / 1000), 1, math.inf)
    decimals = max(-math.floor(math.log10(error)), 0)
    return f"{edge.value:.{decimals}f} ± {error:.{decimals}f}"


def _remedies(result: Check, scenario: str, several: bool) -> Iterator[Block]:
    remedies = [remedy for remedy in result.remedies if remedy.scenario == scenario]
    if scenario in result.unmended:
        yield Paragraph("No remedy was found, neither a single change nor a combination.")
    if not remedies:
        return
    only = f" (with {shell.flag('--scenario', scenario)})" if several else ""
    yield Paragraph(f"{'Any one of these' if len(remedies) > 1 else 'This'} fixes it{only}:")
    pairs = [
        (
            each.description + " (simulated)" * (each.quality != "exact"),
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
    yield Notes(effects, "doubt")


def _conclusion(result: Check) -> str:
    names = [each.scenario for each in result.scenarios if each.verdict == result.verdict]
    where = f" in {abbreviated_list(names)}" if len(result.scenarios) > 1 else ""
    if result.verdict == "compatible":
        return f"Compatible: every standard holds{' in every scenario' * bool(where)}."
    if result.verdict == "incompatible":
        return f"Incompatible: the standards fail{where}."
    if any(row.verdict == "undecided" and row.value is None for row in result.results):
        return f"Undecided{where}: a figure has no value, for the reason given above."
    if any(row.verdict == "undecided" and None in (row.low, row.high) for row in result.results):
        return f"Undecided{where}: the simulation was too short. Try a longer --time-limit."
    return f"Undecided{where}: too close to call. A longer --time-limit may settle it."
