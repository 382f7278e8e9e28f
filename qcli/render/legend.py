"""The lines below a table that say how its figures were obtained."""

from collections.abc import Iterable, Iterator

from qcli.measures.result import Row, Run
from qcli.render.blocks import Notes
from qcli.render.numbers import NO_VALUE, format_number
from qcli.text.wording import abbreviated_list

_MAX_NOTES = 8
_ENDINGS = {
    "precision": "to the precision asked for",
    "verdict": "until the verdicts were clear",
    "time_limit": "until the time limit",
    "interrupt": "until interrupted",
}


def legend(rows: Iterable[Row], run: Run | None = None, confidence: float | None = None) -> Notes:
    """Notes that name the methods used, describe the simulation, and explain missing values."""
    methods: dict[str | None, dict[str, None]] = {}
    remarks: dict[tuple[str, str], dict[str, None]] = {}
    for row in rows:
        if row.method:
            methods.setdefault(row.quality, {})[row.method] = None
        if row.note and not row.unbounded:
            mark = (
                NO_VALUE if row.value is None else {"approximate": "≈"}.get(row.quality or "", "")
            )
            remarks.setdefault((mark, row.note), {})[row.measure] = None
    lines = []
    if "exact" in methods:
        opening = "Exact" if len(methods) == 1 else "Unmarked figures are exact"
        lines.append(f"{opening}: {', '.join(methods['exact'])}.")
    if "approximate" in methods:
        lines.append(f"≈ is approximate: {', '.join(methods['approximate'])}.")
    if "simulated" in methods or run:
        lines.append(_simulated(run, confidence))
    return Notes([*lines, *_remarks(remarks)])


def _simulated(run: Run | None, confidence: float | None) -> str:
    interval = f"{confidence * 100:.6g}% interval" if confidence else "interval"
    line = f"± is the {interval} from simulation"
    if run is None:
        return f"{line}."
    ending = _ENDINGS.get(run.stopped_by)
    tasks = "1 task" if run.tasks == 1 else f"{run.tasks:,} tasks"
    line = f"{line}: {tasks}, seed {run.seed}{f', {ending}' if ending else ''}."
    if (gain := run.variance_reduction or 0) >= 1.5:
        line += f" Variance reduction gained a factor of {format_number(gain, 2)}."
    return line


def _remarks(remarks: dict[tuple[str, str], dict[str, None]]) -> Iterator[str]:
    for (mark, note), measures in list(remarks.items())[:_MAX_NOTES]:
        yield f"{mark} {abbreviated_list(list(measures), 4)}: {note.removesuffix('.')}.".lstrip()
    if len(remarks) > _MAX_NOTES:
        yield f"{len(remarks) - _MAX_NOTES} more notes are in --format json."
