"""Finds the command, and turns errors into messages and exit codes."""

import contextlib
import functools
import os
import sys
from collections.abc import Callable
from typing import Annotated, Any

import typer

from qcli.cli import output
from qcli.cli.streams import GuardedStream
from qcli.errors import InputError, NoAnswerError, printable
from qcli.files import write_error

COMMANDS = (
    "analyze",
    "standards-check",
    "simulate",
    "transient",
    "sweep",
    "size",
    "optimize",
    "fit",
    "validate",
    "schema",
    "example",
)
INTERNAL_ERROR = 70

_ABOUT = """Can this team or system keep up? Describe it in a YAML file, and qcli gives its
utilization, waits and losses, whether its standards hold, and what to change if not.

\b
Start here:
  qcli example command-post > post.yaml
  qcli standards-check post.yaml
  qcli analyze M/M/3 --arrivals 40/h --service 4min
"""


def run(arguments: list[str]) -> int:
    """Run one command line and return its exit code."""
    out, err = GuardedStream(sys.stdout), GuardedStream(sys.stderr)
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        code = _dispatch(arguments)
        return _report(write_error(out.error, "standard output")) if out.error else code


def _dispatch(arguments: list[str]) -> int:
    app = typer.Typer(
        help=_ABOUT,
        no_args_is_help=True,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    try:
        app.callback()(_common)
        for name in [name for name in arguments[:1] if name in COMMANDS] or COMMANDS:
            app.command(name)(_guarded(name))
        app(arguments, prog_name="qcli")
    except SystemExit as done:
        return int(done.code or 0)
    except KeyboardInterrupt:
        return output.INTERRUPTED
    return output.OK


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        output.write(f"qcli {version('qcli-queueing')}\n")
        raise typer.Exit


def _common(
    version: Annotated[
        bool,
        typer.Option("--version", help="Show the version.", callback=_print_version, is_eager=True),
    ] = False,
) -> None:
    pass


def _command(name: str) -> Callable[..., int | None]:
    """The function of a command. Only the command that runs is imported, for a quick start."""
    match name:
        case "analyze":
            from qcli.cli import analyze

            return analyze.command
        case "standards-check":
            from qcli.cli import standards_check

            return standards_check.command
        case "simulate":
            from qcli.cli import simulate

            return simulate.command
        case "transient":
            from qcli.cli import transient

            return transient.command
        case "sweep":
            from qcli.cli import sweep

            return sweep.command
        case "size":
            from qcli.cli import size

            return size.command
        case "optimize":
            from qcli.cli import optimize

            return optimize.command
        case "fit":
            from qcli.cli import fit

            return fit.command
        case "validate":
            from qcli.cli import validate

            return validate.command
        case "schema":
            from qcli.cli import schema

            return schema.command
        case "example":
            from qcli.cli import example

            return example.command
    raise LookupError(name)


def _guarded(name: str) -> Callable[..., None]:
    """The function of a command, wrapped so that any error becomes a message and an exit code."""
    from qcli.cli.options import with_option_groups

    command = with_option_groups(_command(name))

    @functools.wraps(command)
    def guarded(**flags: Any) -> None:
        try:
            code = command(**flags) or output.OK
        except KeyboardInterrupt:
            code = output.INTERRUPTED
        except Exception as error:
            code = _report(error)
        raise typer.Exit(code)

    return guarded


def _report(error: Exception) -> int:
    """Print the message for an error, and return its exit code."""
    if isinstance(error, InputError):
        for problem in error.problems:
            output.tell(str(problem))
        return output.BAD_INPUT
    if isinstance(error, NoAnswerError):
        output.tell(printable(str(error)))
        return output.NO_ANSWER
    if isinstance(error, MemoryError):
        output.tell("qcli ran out of memory. Ask for fewer figures, or use a smaller model.")
        return output.NO_ANSWER
    if os.environ.get("QCLI_DEBUG"):
        raise error
    if isinstance(error, OSError):
        output.tell(printable(f"{error.filename or 'qcli'}: {error.strerror or error}"))
        return output.BAD_INPUT
    # Not Python's own exit 1, which a script would take for a standard that fails.
    output.tell(printable(f"internal error in qcli: {error!r}. QCLI_DEBUG=1 shows the traceback."))
    return INTERNAL_ERROR
