"""The wording that several commands share: names of standards, times, and why a search ended."""

from collections.abc import Iterable

from qcli.decide.core.constraints import Constraint
from qcli.model.core import Model
from qcli.text.quantities import SECONDS, Units
from qcli.text.wording import abbreviated_list, quoted

Window = tuple[float, float]
_MAX_WINDOWS_NAMED = 12


def standard_name(constraint: Constraint, model: Model) -> str:
    """A name such as `mean_wait of flash at desk`. A model's only station is left out."""
    standard = constraint.standard
    text = str(standard.measure) + (f" of {standard.task_class}" if standard.task_class else "")
    if standard.station and [standard.station] != list(model.station_index):
        text += f" at {standard.station}"
    return f"{standard.name} ({text})" if standard.name else text


def clock_text(time: float, units: Units, step: float) -> str:
    """A time as a profile accepts it: as HH:MM if `step` is between a minute and a day."""
    if units.time is None:
        return f"{time:.12g}"
    seconds, step_seconds = time * SECONDS[units.time], step * SECONDS[units.time]
    if not 60 <= round(step_seconds, 6) < 86400 or abs(seconds - round(seconds)) > 1e-6:
        return f"{time:.12g} {units.time}"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60:02}:{minutes % 60:02}" + (f":{rest:02}" if rest else "")


def duration_text(time: float, units: Units) -> str:
    """A duration, in hours if it is a whole number of them."""
    hours = time * SECONDS[units.time] / 3600 if units.time else 0.0
    if hours and abs(hours - round(hours)) < 1e-12 * hours:
        return f"{round(hours)} h"
    return f"{time:.12g} {units.time or ''}".strip()


def windows_text(windows: Iterable[Window], units: Units, step: float) -> str:
    """A list such as `09:00–10:30, 14:00–14:30`, in which adjacent intervals are joined."""
    runs: list[list[float]] = []
    for start, end in windows:
        if runs and runs[-1][1] == start:
            runs[-1][1] = end
        else:
            runs.append([start, end])
    names = ["–".join(clock_text(time, units, step) for time in run) for run in runs]
    return abbreviated_list(names, _MAX_WINDOWS_NAMED)


def overload_text(station: str, *, already: bool = False) -> str:
    """A clause, without a full stop, on an overload that no standard detects."""
    state = "already overloaded" if already else "overloaded"
    return f"{quoted(station)} is {state}: a queue that no standard covers grows without bound"


def cut_short_text(search: str = "The search", *, interrupted: bool) -> str:
    """A sentence that says whether Ctrl-C or the time limit ended a search."""
    if interrupted:
        return f"{search} was cut short by Ctrl-C."
    return f"{search} was cut short by the time limit. Raise --time-limit to give it longer."
