"""Can this team or system keep up? Exact queueing theory and fast simulation.

The names in `__all__` are a promise; everything else in the package is private. They are imported
on first use, so that the command line loads only what it needs.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from qcli.decide.check.check import check
    from qcli.decide.optimize.optimize import optimize
    from qcli.decide.size.size import size
    from qcli.decide.sweep import sweep
    from qcli.errors import InputError, NoAnswerError, QcliError
    from qcli.evaluate.analyze import analyze
    from qcli.evaluate.simulate import simulate
    from qcli.evaluate.transient import transient
    from qcli.fitting.fit import fit
    from qcli.measures.result import Result, Row
    from qcli.model.io.file import ModelFile
    from qcli.model.io.loading import load
    from qcli.simulation.settings import Settings

_HOMES = {
    "InputError": "errors",
    "ModelFile": "model.io.file",
    "NoAnswerError": "errors",
    "QcliError": "errors",
    "Result": "measures.result",
    "Row": "measures.result",
    "Settings": "simulation.settings",
    "analyze": "evaluate.analyze",
    "check": "decide.check.check",
    "fit": "fitting.fit",
    "load": "model.io.loading",
    "optimize": "decide.optimize.optimize",
    "simulate": "evaluate.simulate",
    "size": "decide.size.size",
    "sweep": "decide.sweep",
    "transient": "evaluate.transient",
}
__all__ = [
    "InputError",
    "ModelFile",
    "NoAnswerError",
    "QcliError",
    "Result",
    "Row",
    "Settings",
    "analyze",
    "check",
    "fit",
    "load",
    "optimize",
    "simulate",
    "size",
    "sweep",
    "transient",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'qcli' has no attribute {name!r}")
    return getattr(import_module(f"qcli.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
