"""The groups of flags that commands share. A command takes a group as one parameter."""

import functools
import inspect
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from types import GenericAlias, NoneType, UnionType
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, get_args, get_origin

from typer import Argument, Option
from typer.models import OptionInfo

from qcli.cli import output
from qcli.cli.output import Format
from qcli.errors import InputError, Problem
from qcli.evaluate.flags import errors_for_flag
from qcli.files import check_target
from qcli.measures.selection import Selection
from qcli.model.io.file import ModelFile
from qcli.model.io.loading import load
from qcli.model.measure_registry import SPELLINGS
from qcli.simulation import settings
from qcli.simulation.settings import Progress, Settings
from qcli.text import quantities

if TYPE_CHECKING:
    from qcli.render.plots.chart import Plot


def flag(name: str, metavar: str, help: str, **more: Any) -> Any:
    """A Typer option that takes a value."""
    return Option(name, metavar=metavar, help=help, show_default=False, **more)


def switch(name: str, help: str) -> Any:
    """A Typer option that takes no value."""
    return Option(name, help=help, show_default=False)


FormatOption = Annotated[
    Format,
    flag("--format", "FORMAT", "table (default), json, csv or markdown.", case_sensitive=False),
]
AllOption = Annotated[bool, switch("--all", "Show every line of a large table.")]
UntilOption = Annotated[
    str | None, flag("--until", "TIME", "Report from an empty start up to this time.")
]
ClusterOption = Annotated[
    str | None, flag("--cluster", "ADDRESS", "Do the work on this Dask scheduler.")
]


class ModelOptions(NamedTuple):
    """The argument and flags that name a model and change it."""

    model: Annotated[
        str,
        Argument(
            metavar="MODEL",
            help="A YAML file, - for standard input, or Kendall notation such as M/M/3.",
            show_default=False,
        ),
    ]
    set: Annotated[
        list[str] | None, flag("--set", "PATH=VALUE", "Change the model. Repeatable.")
    ] = None
    scenario: Annotated[
        list[str] | None, flag("--scenario", "NAME", "Only this scenario. Repeatable.")
    ] = None
    arrivals: Annotated[str | None, flag("--arrivals", "RATE", "With Kendall notation: 12/h.")] = (
        None
    )
    service: Annotated[str | None, flag("--service", "TIME", "With Kendall notation: 4min.")] = None
    patience: Annotated[str | None, flag("--patience", "TIME", "Mean patience, with +M or +G.")] = (
        None
    )
    arrival_cv: Annotated[str | None, flag("--arrival-cv", "CV", "Variability of G arrivals.")] = (
        None
    )
    service_cv: Annotated[str | None, flag("--service-cv", "CV", "Variability of G service.")] = (
        None
    )
    patience_cv: Annotated[
        str | None, flag("--patience-cv", "CV", "Variability of +G patience.")
    ] = None

    def load(self, until: str | None = None) -> ModelFile:
        """Load and check the model that these options name."""
        kendall = {name: getattr(self, name) for name in self._fields[3:]}
        chosen = self.scenario or ()
        return load(self.model, set=self.set or (), scenarios=chosen, until=until, **kendall)


def _measures(incomplete: str) -> list[str]:
    return [name for name in SPELLINGS if name.startswith(incomplete)]


class SelectionOptions(NamedTuple):
    """The flags that choose the measures, stations and classes to report."""

    measure: Annotated[
        list[str] | None,
        flag(
            "--measure",
            "NAME",
            "Only this measure, such as wait_p95. Repeatable.",
            autocompletion=_measures,
        ),
    ] = None
    station: Annotated[
        list[str] | None, flag("--station", "NAME", "Only this station. Repeatable.")
    ] = None
    task_class: Annotated[
        list[str] | None, flag("--class", "NAME", "Only this class. Repeatable.")
    ] = None

    @property
    def selection(self) -> Selection:
        return Selection(self.measure or (), self.station or (), self.task_class or ())


class SimulationOptions(NamedTuple):
    """The flags of every command that may simulate."""

    seed: Annotated[int, flag("--seed", "N", "Seed of the random numbers. Default: 1.", min=0)] = (
        settings.DEFAULT_SEED
    )
    precision: Annotated[
        str | None, flag("--precision", "SHARE", "Half-width of the intervals. Default: 1%.")
    ] = None
    confidence: Annotated[
        str | None, flag("--confidence", "SHARE", "Confidence level. Default: 95%.")
    ] = None
    time_limit: Annotated[
        str | None,
        flag("--time-limit", "TIME", "Longest time to simulate, or never. Default: 30s."),
    ] = None
    jobs: Annotated[int | None, flag("--jobs", "N", "Threads. Default: all cores.", min=1)] = None

    def settings(self, progress: Progress | None = None, **more: Any) -> Settings:
        """The flags as `Settings`. `more` holds the fields that only some commands set."""
        with errors_for_flag("--precision"):
            precision = _share(self.precision, settings.DEFAULT_PRECISION)
        with errors_for_flag("--confidence"):
            confidence = _share(self.confidence, settings.DEFAULT_CONFIDENCE)
        with errors_for_flag("--time-limit"):
            limit = _time_limit(self.time_limit)
        if precision == 1:
            raise InputError(Problem("1 would be 100%. Did you mean 1%?", "--precision"))
        return Settings(
            seed=self.seed,
            precision=precision,
            confidence=confidence,
            time_limit=limit,
            jobs=self.jobs,
            progress=progress,
            **more,
        )


def _share(text: str | None, default: float) -> float:
    return default if text is None else quantities.share(text)


def _time_limit(text: str | None) -> float | None:
    if text is None:
        return None
    return math.inf if text in ("never", "none", "inf") else quantities.seconds(text)


class PlotOptions(NamedTuple):
    """The flags that ask for a plot."""

    plot: Annotated[bool, switch("--plot", "Draw a plot in the terminal.")] = False
    plot_file: Annotated[Path | None, flag("--plot-file", "FILE", "Save a plot as PNG or SVG.")] = (
        None
    )

    @property
    def wanted(self) -> bool:
        return self.plot or self.plot_file is not None

    def check(self, *inputs: Path | None) -> None:
        """Refuse a file that cannot be written, before the work is done."""
        if self.plot_file:
            from qcli.render.plots.image import check_plot_file

            check_plot_file(self.plot_file)
            check_target(self.plot_file, inputs)

    def draw(self, plots: "Sequence[Plot]", form: Format) -> None:
        """Draw the plots wherever these flags ask for them."""
        output.draw(plots, form, in_terminal=self.plot, file=self.plot_file)


def with_option_groups(command: Callable[..., int | None]) -> Callable[..., int | None]:
    """The command with each NamedTuple parameter expanded into its flags, for Typer."""
    own = inspect.signature(command).parameters
    groups = {name: p.annotation for name, p in own.items() if hasattr(p.annotation, "_fields")}
    spread = [
        inner.replace(kind=inspect.Parameter.KEYWORD_ONLY)
        for name, parameter in own.items()
        for inner in (
            inspect.signature(groups[name]).parameters.values() if name in groups else [parameter]
        )
    ]
    single = [parameter for parameter in spread if _takes_one_value(parameter)]
    spread = [_repeatable(parameter) if parameter in single else parameter for parameter in spread]

    @functools.wraps(command)
    def gathered(**flags: Any) -> int | None:
        for parameter in single:
            flags[parameter.name] = _last_value(parameter, flags[parameter.name])
        filled = {name: kind(*map(flags.pop, kind._fields)) for name, kind in groups.items()}
        return command(**filled, **flags)

    gathered.__signature__ = inspect.Signature(spread)  # type: ignore[attr-defined]
    gathered.__annotations__ = {parameter.name: parameter.annotation for parameter in spread}
    return gathered


def _takes_one_value(parameter: inspect.Parameter) -> bool:
    if get_origin(parameter.annotation) is not Annotated:
        return False
    kind, info = _value_type(parameter), get_args(parameter.annotation)[1]
    return isinstance(info, OptionInfo) and kind is not bool and get_origin(kind) is not list


def _value_type(parameter: inspect.Parameter) -> Any:
    """The type of a parameter, without its `| None`."""
    kind = get_args(parameter.annotation)[0]
    if get_origin(kind) is UnionType:
        return next(member for member in get_args(kind) if member is not NoneType)
    return kind


def _repeatable(parameter: inspect.Parameter) -> inspect.Parameter:
    """The flag as one that collects its values. Typer would silently keep only the last."""
    values = GenericAlias(list, _value_type(parameter))
    annotation = Annotated[values, get_args(parameter.annotation)[1]]  # type: ignore[valid-type]
    is_required = parameter.default is parameter.empty
    return parameter.replace(
        annotation=annotation, default=parameter.empty if is_required else None
    )


def _last_value(parameter: inspect.Parameter, values: list[Any] | None) -> Any:
    """The last value of a flag, with a warning if it overrides another."""
    if not values:
        return parameter.default
    if len(set(values)) > 1:
        name = get_args(parameter.annotation)[1].default
        given = f"{name} is given {len(values)} times but takes one value"
        output.warn([f"{given}. Only the last is used: {values[-1]}"])
    return values[-1]
