"""Running the estimation step alone on a log."""

from dataclasses import fields

from qcli.fitting.estimation.estimates import estimate_all
from qcli.fitting.estimation.options import EstimationOptions
from tests.tables.logs import read


def estimated(folder, content, **options):
    """Return the estimates and the report. `options` are for reading and for estimation."""
    names = {field.name for field in fields(EstimationOptions)} & options.keys()
    estimation = EstimationOptions(**{name: options.pop(name) for name in names})
    log, report = read(folder, content, service_is_given=bool(estimation.service), **options)
    return estimate_all(log, estimation, report, lambda *_: None), report
