"""Three public logs, against figures that were counted from them without qcli."""

import numpy as np
import pytest

import qcli
from tests.support import outside_file

# Calls an hour from 07:00 on, Sunday to Thursday.
BANK_HOURS = [35.26, 93.63, 100.74, 116.47, 100.16, 95.95, 93.84, 113.53, 120.68, 138.47, 102.32]
BANK_HOURS += [71.89, 64.05, 50.21, 44.26, 43.89, 39.05]


def test_a_banks_call_centre():
    result = qcli.fit(
        outside_file("data/bank-1999-01.txt"),
        columns={"arrival": "vru_entry"},
        missing=["0:00:00"],
        drop=["outcome=PHANTOM", "outcome=HANG,q_start=0:00:00"],
        priorities=["2"],
    )
    log, patience = result.log, result.patience
    assert (log.tasks, log.served, log.abandoned) == (30_161, 27_060, 3_101)
    assert (round(log.mean_service, 2), round(log.service_cv, 3)) == (185.35, 1.242)
    assert (round(patience.naive_mean, 2), round(patience.corrected_mean, 2)) == (60.72, 366.39)
    assert patience.median == 311
    assert round(result.row("mean_wait").log, 2) == 37.67
    assert round(result.row("abandonment").log, 4) == 0.1028
    assert result.period.like_days == ((0, 1, 2, 3, 6), (4,), (5,))
    classes = result.file.build("base").classes
    hourly = [3600 * sum(c.arrival_profile.at(3600 * h) for c in classes) for h in range(7, 24)]
    np.testing.assert_allclose(hourly, BANK_HOURS, atol=0.01)


def test_requests_to_a_language_model_are_not_poisson():
    result = qcli.fit(outside_file("data/azure-llm-code-2023.csv"), service="1 s", servers=8)
    arrivals = result.classes[0].arrivals
    assert not arrivals.test.poisson and "not Poisson" in result.warnings[0]
    assert (round(arrivals.rate, 3), round(arrivals.test.cv, 2)) == (2.566, 13.15)
    assert arrivals.gaps.cv == pytest.approx(13.15, rel=0.02)


def test_fire_engines_leave_in_batches():
    path = outside_file("data/sf-fire-2017-01.csv")
    result = qcli.fit(path, columns={"class": "", "priority": ""})
    assert result.classes[0].arrivals.batch.mean == pytest.approx(6_852 / 3_127)
    assert result.log.mean_service == pytest.approx(2_086, abs=2)
    assert "a delay other than queueing" in result.warnings[-1]
