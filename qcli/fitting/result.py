"""The result of `qcli.fit`. The fields of these classes are those of its JSON output."""

from dataclasses import dataclass, field

from qcli.fitting.estimation.estimates import FittedClass
from qcli.fitting.estimation.patience import FittedPatience
from qcli.fitting.estimation.poisson import PoissonTest
from qcli.fitting.estimation.station import FittedStation
from qcli.fitting.validation import ComparedRow
from qcli.measures.result import INTERNAL, Result
from qcli.model.io.file import ModelFile
from qcli.tables.log.tasks import ColumnUse
from qcli.tables.reading_report import RowIssue


@dataclass(frozen=True, slots=True, kw_only=True)
class LogSummary:
    """What was read from the log, and the log's own statistics. Times are in seconds."""

    file: str
    format: str
    columns: tuple[ColumnUse, ...]
    unused_columns: tuple[str, ...]
    rows: int
    skipped: tuple[RowIssue, ...]
    incomplete: tuple[RowIssue, ...]  # these rows still count as tasks
    tasks: int
    served: int
    abandoned: int
    dropped: int
    first: str | None  # the first arrival, if the log has dates
    last: str | None
    covered: float  # the time over which rates are estimated
    mean_service: float | None
    service_cv: float | None


@dataclass(frozen=True, slots=True)
class ProfilePeriod:
    """The period and the step of the profiles, in seconds.

    `like_days` has the groups of days that share a profile. On a calendar, day 0 is Monday.
    """

    length: float
    step: float
    like_days: tuple[tuple[int, ...], ...]


@dataclass(frozen=True, kw_only=True)
class FitResult(Result[ComparedRow]):
    """A fitted model and its estimates. `results` compares the model with the log."""

    model_text: str
    log: LogSummary
    period: ProfilePeriod | None
    poisson_test: PoissonTest | None
    classes: tuple[FittedClass, ...]
    patience: FittedPatience | None
    station: FittedStation
    notes: tuple[str, ...]
    file: ModelFile = field(metadata=INTERNAL, repr=False)  # the model, ready for `analyze`
    confidence: float = field(metadata=INTERNAL)
