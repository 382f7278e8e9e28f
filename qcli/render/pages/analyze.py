"""The page of `qcli analyze`."""

from collections.abc import Iterator

from qcli.evaluate.analyze import AnalyzeResult
from qcli.render.blocks import Block, Paragraph, TableBlock, heading_blocks, hidden_note
from qcli.render.figures import MAX_LINES, figure_blocks
from qcli.render.legend import legend
from qcli.render.numbers import NO_VALUE, format_number, format_quantity
from qcli.render.pages.policy import policy_blocks


def analysis_blocks(result: AnalyzeResult, *, show_all: bool = False) -> Iterator[Block]:
    """The tables of figures, with each scenario's bottleneck and policy, and the legend."""

    def after(scenario: str) -> Iterator[Block]:
        yield from _bottleneck(result, scenario, show_all)
        yield from _policy(result, scenario, show_all)

    yield from figure_blocks(result.results, result.model, show_all=show_all, after=after)
    yield legend(result.results)


def _policy(result: AnalyzeResult, scenario: str, show_all: bool) -> Iterator[Block]:
    if entries := [entry for entry in result.policy if entry.scenario == scenario]:
        rules = [rule for rule in result.rules if rule.scenario == scenario]
        named = any(row.scenario != scenario for row in result.results)
        yield from heading_blocks("When the server is free", scenario if named else None)
        yield from policy_blocks(entries, rules, result.time_unit, show_all)


def _bottleneck(result: AnalyzeResult, scenario: str, show_all: bool) -> Iterator[Block]:
    """A sentence on the bottleneck and, for a message net, how far each flow can grow."""
    for found in (entry for entry in result.bottlenecks if entry.scenario == scenario):
        if found.load is None:
            caveat = "" if found.quality == "exact" else ", by an approximation"
            yield Paragraph(f"The bottleneck is {found.station}{caveat}.")
            continue
        mark = "" if found.quality == "exact" else "≈ "
        limit = f"saturates at {mark}{format_number(found.load, 4)} times this load"
        yield Paragraph(
            f"The bottleneck is {found.station}, which {limit}.",
            "bad" if found.load <= 1 else "plain",
        )
        flows = sorted(found.flows, key=lambda flow: (flow.max_rate or 0) / flow.rate)
        shown = flows if show_all else flows[:MAX_LINES]
        unit = result.time_unit and f"1/{result.time_unit}"
        lines = [
            [
                flow.task_class,
                *(
                    NO_VALUE if rate is None else format_quantity(rate, "rate", unit)
                    for rate in (flow.rate, flow.max_rate)
                ),
            ]
            for flow in shown
        ]
        if lines:
            yield TableBlock(["flow", "rate now", "could reach"], lines)
        yield from hidden_note(len(flows) - len(shown), "flows can grow further")
