import math

import pytest

from qcli.simulation.estimate import estimate
from qcli.simulation.settings import Settings
from tests.support import answer, exact, figure, model_of

METHOD = "exponential-stand-in"
DAY = {"profile": {"00:00": "20/h", "08:00": "90/h", "18:00": "40/h"}, "period": "24 h"}
STAFF = {"profile": {"00:00": 3, "08:00": 8, "18:00": 4}, "period": "24 h"}
MEASURES = ("utilization", "mean_wait", "mean_response", "mean_queue", "throughput", "abandonment")


def desk(**classes):
    return model_of({"stations": {"desk": {"servers": STAFF}}, "classes": classes})


def test_it_is_the_exact_chain_where_times_are_exponential():
    model = desk(calls={"arrivals": DAY, "service": "5 min", "patience": "3 min"})
    for measure in (*MEASURES, "wait_p95", "mean_number", "offered_load"):
        found = answer(model, measure, method=METHOD)
        assert found.value == pytest.approx(exact(model, measure), rel=1e-3), measure


def test_it_is_within_its_stated_error_on_a_call_centre():
    patience = {"dist": "lognormal", "mean": "15 min", "cv": 3}
    service = {"dist": "lognormal", "mean": "4 min", "cv": 1.3}
    model = desk(
        sales={"arrivals": DAY, "service": service, "patience": patience},
        support={"arrivals": "8/h", "service": "6 min", "patience": "4 min"},
    )
    figures = [figure(model, measure) for measure in MEASURES]
    truth = estimate(model, figures, Settings(tasks=1_000_000, jobs=1)).answers
    for asked in figures:
        found = answer(model, str(asked.measure))
        assert (found.quality, found.method) == ("approximate", METHOD)
        assert found.value == pytest.approx(truth[asked].value, rel=0.2), asked
    assert answer(model, "mean_wait", task_class="sales").value is None


def test_overload_is_unbounded_and_batches_get_no_waits():
    service = {"dist": "lognormal", "mean": "10 min", "cv": 1.3}
    assert answer(desk(calls={"arrivals": DAY, "service": service}), "mean_wait").value == math.inf
    batches = desk(calls={"arrivals": DAY, "service": service | {"mean": "1 min"}, "batch": 2})
    assert answer(batches, "mean_wait").value is None
    assert answer(batches, "offered_load").value == pytest.approx(2 * (160 + 900 + 240) / 24 / 60)


def test_a_profile_of_many_similar_steps_gives_the_figures_of_its_coarse_form():
    def day(profile):
        arrivals = {"profile": profile, "period": "24 h"}
        return desk(calls={"arrivals": arrivals, "service": "5 min", "patience": "3 min"})

    # The rate alternates by 0.5% around 40/h, but for a peak of one hour.
    fine = {
        f"{step * 18} s": "150/h" if 2000 <= step < 2200 else f"{39.9 + 0.2 * (step % 2)}/h"
        for step in range(4800)
    }
    coarse = day({"00:00": "40/h", "10:00": "150/h", "11:00": "40/h"})
    for measure in ("mean_wait", "abandonment", "throughput"):
        found = answer(day(fine), measure, method=METHOD)
        assert found.value == pytest.approx(exact(coarse, measure), rel=1e-3), measure
