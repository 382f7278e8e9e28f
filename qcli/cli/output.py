"""Results go to standard output; progress, warnings and errors to standard error."""

import contextlib
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qcli.errors import printable

if TYPE_CHECKING:
    from rich.console import Console

    from qcli.measures.result import Result
    from qcli.render.blocks import Block
    from qcli.render.plots.chart import Plot
    from qcli.simulation.settings import Progress

OK, FAILS, BAD_INPUT, NO_ANSWER, INTERRUPTED = 0, 1, 2, 3, 130


class Format(StrEnum):
    """The values of `--format`."""

    TABLE = "table"
    JSON = "json"
    CSV = "csv"
    MARKDOWN = "markdown"


def write(text: str) -> None:
    """Write to standard output. If that fails, `app.run` reports it when the command ends."""
    _send(text, stderr=False)


def tell(text: str) -> None:
    """Write a line to standard error."""
    _send(text + "\n", stderr=True)


def _send(text: str, *, stderr: bool) -> None:
    if "\x1b" in text and (console := _console(stderr=stderr)).legacy_windows:
        from rich.text import Text

        # This console shows ANSI codes as they are. Rich sets its colours by Windows calls.
        lines = map(Text.from_ansi, text.split("\n"))
        console.print(Text("\n").join(lines), end="", soft_wrap=True)
    else:
        (sys.stderr if stderr else sys.stdout).write(text)


def warn(warnings: Iterable[str]) -> None:
    """Write warnings to standard error, wrapped if that is a terminal."""
    for warning in warnings:
        line = printable(f"warning: {warning}")
        if sys.stderr.isatty():
            from qcli.render.terminal import wrapped

            line = wrapped(line, _console(stderr=True).width)
        tell(line)


def page(blocks: "Iterable[Block]", form: Format, *, stderr: bool = False) -> str:
    """The blocks as Markdown if that format was asked for, and otherwise as terminal text."""
    if form == "markdown":
        from qcli.render.markdown import as_markdown

        return as_markdown(blocks)
    from qcli.render.terminal import as_terminal_text

    return as_terminal_text(blocks, _console(stderr=stderr))


def show(result: "Result[Any]", form: Format, blocks: "Callable[[], Iterable[Block]]") -> None:
    """Print a result in the format asked for, then its warnings."""
    if form in ("json", "csv"):
        from qcli.render.data import as_csv, as_json

        content = result.to_dict()
        write(as_json(content) if form == "json" else as_csv(content["results"]))
    else:
        write(page(blocks(), form))
    warn(result.warnings)


def draw(plots: "Sequence[Plot]", form: Format, *, in_terminal: bool, file: Path | None) -> None:
    """Draw the plots. With JSON or CSV output, a terminal plot goes to standard error."""
    if not plots:
        warn(["There is no curve to plot."])
        return
    if in_terminal:
        from qcli.render.plots.text import as_plot_text

        console = _console(stderr=form in ("json", "csv"))
        colour = console.is_terminal and not console.no_color and form != "markdown"
        text = as_plot_text(plots, console.width, colour=colour)
        if form in ("json", "csv"):
            tell(text.rstrip("\n"))
        else:
            write(f"\n````\n{text}````\n" if form == "markdown" else f"\n{text}")
    if file:
        from qcli.render.plots.image import save_plots

        warn(save_plots(plots, file))


def exit_code(result: "Result[Any]") -> int:
    """The exit code of a command that only reports figures."""
    if result.run and result.run.stopped_by == "interrupt":
        return INTERRUPTED
    return (
        OK if any(row.value is not None or row.unbounded for row in result.results) else NO_ANSWER
    )


@contextlib.contextmanager
def progress_bar() -> "Iterator[Progress]":
    """A progress callback. It draws a bar on a terminal, and elsewhere only announces a compile."""
    if not sys.stderr.isatty():
        told: set[str] = set()

        def announce(text: str, done: float | None) -> None:
            if text.lower().startswith("compiling") and text not in told:
                told.add(text)
                tell(text)

        yield announce
        return
    from rich import progress

    bar = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(bar_width=20),
        progress.TimeElapsedColumn(),
        console=_console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )

    def report(text: str, done: float | None) -> None:
        if not bar.tasks:
            bar.start()
            bar.add_task("", total=None)
        total = None if done is None else 1.0001  # a full bar would stop its clock
        bar.update(bar.task_ids[0], description=printable(text), total=total, completed=done or 0)

    try:
        yield report
    finally:
        if bar.tasks:
            bar.stop()


def _console(*, stderr: bool = False) -> "Console":
    from rich.console import Console

    on_terminal = (sys.stderr if stderr else sys.stdout).isatty()
    columns = os.environ.get("COLUMNS", "")
    return Console(
        stderr=stderr,
        force_terminal=on_terminal,
        width=None if on_terminal or (columns.isdecimal() and int(columns)) else 80,
        color_system=None if os.environ.get("NO_COLOR") or not on_terminal else "auto",
    )
