"""Opening a model: a file, standard input, Kendall notation, or Python data."""

import os
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from qcli import limits
from qcli.errors import InputError, Problem
from qcli.model.io.file import ModelFile
from qcli.model.io.kendall import KendallFlags, is_kendall, kendall_data, kendall_warnings
from qcli.model.io.yaml_text import YamlText, as_text
from qcli.model.paths import split_assignment
from qcli.text.decoding import decode_with_encoding
from qcli.text.wording import quoted, suggestion

ModelSource = ModelFile | str | os.PathLike[str] | Mapping[str, Any]
_STDIN = "<stdin>"


def load(
    source: str | os.PathLike[str] | Mapping[str, Any],
    *,
    set: Mapping[str, object] | Iterable[str] = (),
    scenarios: Sequence[str] = (),
    until: str | float | None = None,
    arrivals: str | float | None = None,
    service: str | float | None = None,
    patience: str | float | None = None,
    arrival_cv: str | float | None = None,
    service_cv: str | float | None = None,
    patience_cv: str | float | None = None,
) -> ModelFile:
    """Read a model and check all of its scenarios.

    Parameters
    ----------
    source : str, path or mapping
        The path of a model file, `-` for standard input, Kendall notation such as `M/M/3`, or a
        mapping that is laid out like the file.
    set : mapping or iterable of str, optional
        Changes to the model, as `{path: value}` or as `PATH=VALUE` texts. A value with a sign,
        such as `"+2"` or `"-10%"`, changes the value that is there.
    scenarios : sequence of str, optional
        The names of the scenarios to use. The default is all of them.
    until : str or float, optional
        A horizon. Results then cover the time from an empty start up to it.
    arrivals, service, patience : str or float, optional
        With Kendall notation: the arrival rate, the mean service time and the mean patience.
    arrival_cv, service_cv, patience_cv : str or float, optional
        With Kendall notation: the coefficient of variation of each `G` or `H2` distribution.

    Returns
    -------
    ModelFile
        The checked model, which every other function of qcli accepts.

    Raises
    ------
    InputError
        If the model cannot be read or is invalid. It lists every error that was found.

    Examples
    --------
    >>> import qcli
    >>> model = qcli.load("M/M/2", arrivals="20/h", service="4 min")
    >>> round(qcli.analyze(model).row("utilization").value, 3)
    0.667
    >>> data = {"classes": {"calls": {"arrivals": 3, "service": 0.25}}}
    >>> model = qcli.load(data, set={"stations.stage.servers": 3})
    >>> round(qcli.analyze(model).row("utilization").value, 3)
    0.25
    """
    flags = KendallFlags(arrivals, service, arrival_cv, service_cv, patience, patience_cv)
    names = [scenarios] if isinstance(scenarios, str) else scenarios
    common: dict[str, Any] = {
        "overrides": list(_overrides(set)),
        "scenarios": names,
        "until": until,
    }
    if isinstance(source, str) and is_kendall(source) and not os.path.isfile(source):
        data = kendall_data(source, flags)
        return ModelFile(data, source=source, warnings=kendall_warnings(flags), **common)
    given = [name for name, value in flags._asdict().items() if value is not None]
    if given and (isinstance(source, Mapping) or source == "-" or os.path.exists(source)):
        message = "goes with Kendall notation such as M/M/3. To change a file, use --set PATH=VALUE"
        raise InputError(Problem(message, f"--{given[0].replace('_', '-')}"))
    if isinstance(source, Mapping):
        return ModelFile(as_text(source), **common)
    name = _STDIN if source == "-" else os.fspath(source)
    text, code_page = decode_with_encoding(_read(name), name)
    if code_page:
        common["warnings"] = [f"{name} is not UTF-8, and was read as {code_page}. Check its names."]
    return load_text(text, name, path=None if source == "-" else Path(name), **common)


def load_text(text: str, name: str = "<text>", **options: Any) -> ModelFile:
    """Read a model from YAML text. `options` are those of `ModelFile`."""
    document = YamlText(text, name)
    if not isinstance(document.data, dict):
        state = "is not a model" if document.data else "is empty"
        message = f'{state}. A model needs "classes:"; "qcli example" lists some to start from'
        raise InputError(Problem(message, file=name))
    return ModelFile(document.data, source=document, **options)


def as_model_file(source: ModelSource) -> ModelFile:
    """Return a `ModelFile` as it is, and load anything else."""
    return source if isinstance(source, ModelFile) else load(source)


def parse_value(text: str, place: str) -> Any:
    """Parse the value of a flag as YAML. `place` names the flag in error messages."""
    if text.strip() and text.strip()[0] not in "[{\"'" and text.strip() not in ("null", "~"):
        return text.strip()
    try:
        document = YamlText(text, place)
    except InputError as error:
        raise InputError(Problem(error.problems[0].message, place)) from None
    if document.duplicates:
        raise InputError(Problem(document.duplicates[0].message, place))
    return document.data


def _overrides(given: Mapping[str, object] | Iterable[str]) -> Iterator[tuple[str, Any]]:
    if isinstance(given, Mapping):
        yield from as_text(given).items()
        return
    for assignment in [given] if isinstance(given, str) else given:
        path, value = split_assignment(assignment)
        if not value:
            message = f"{quoted(assignment)} has no value. Write it like stations.desk.servers=3"
            raise InputError(Problem(message, "--set"))
        yield path, parse_value(value, f"--set {path}")


def _read(name: str) -> bytes:
    try:
        if name == _STDIN:
            data = sys.stdin.buffer.read(limits.FILE_BYTES + 1) if sys.stdin else b""
        else:
            with open(name, "rb") as file:
                data = file.read(limits.FILE_BYTES + 1)
    except FileNotFoundError:
        raise InputError(Problem(f"there is no such file. {_hint(name)}", file=name)) from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(
            Problem(f"cannot be read: {reason}. Name a model file", file=name)
        ) from None
    if len(data) > limits.FILE_BYTES:
        message = f"is over the limit of {limits.FILE_BYTES // 10**6} MB for a model file"
        raise InputError(Problem(message, file=name))
    return data


def _hint(name: str) -> str:
    """Suggest what to do about a file that does not exist."""
    from qcli.model.io.examples import example_names

    path = Path(name)
    if close := suggestion(name, map(str, path.parent.glob("*.y*ml"))):
        return close
    if path.stem in example_names():
        return f"Get it with: qcli example {path.stem} > {path.stem}.yaml"
    return 'Give a path, "-" for standard input, or Kendall notation such as M/M/3'
