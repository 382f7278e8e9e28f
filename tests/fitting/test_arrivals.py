import numpy as np
import pytest

from qcli.errors import InputError
from qcli.fitting.estimation.coverage import find_coverage
from qcli.fitting.estimation.poisson import add_jitter, poisson_test
from tests.fitting.support import estimated
from tests.tables.logs import DAY, HOUR, arrivals_only, moment, poisson, text_of

OFFICE = np.array([0] * 8 + [20, 60, 80, 60, 30, 50, 70, 40, 20] + [0] * 7)


@pytest.fixture
def random():
    return np.random.default_rng(1)


def fitted(folder, times, stamp=None, **options):
    text = arrivals_only(times, stamp) if stamp else arrivals_only(times)
    found, report = estimated(folder, text, service=1.0, servers=1, **options)
    return found.classes[0].arrivals, found.frame, " ".join(report.warnings)


def assert_rates(profile, hourly, days):
    """Within four standard errors of the truth in every hour."""
    error = np.abs(np.array(profile) * HOUR - hourly)
    assert np.all(error <= 4 * np.sqrt(np.asarray(hourly) / days) + 1e-9)


@pytest.mark.parametrize("tick", [1, 60])
def test_a_steady_poisson_stream_is_a_rate_however_it_is_rounded(tmp_path, random, tick):
    times = poisson(random, [200], 3)
    arrivals, frame, warnings = fitted(tmp_path, times // tick * tick)
    assert (frame.rounding, arrivals.test.poisson, warnings) == (tick, True, "")
    assert not (arrivals.profile or arrivals.batch or arrivals.gaps)
    assert arrivals.rate == pytest.approx(len(times) / (3 * DAY), rel=1e-3)


def test_p_values_are_uniform_under_a_profile_and_rounding(random):
    found = []
    for _ in range(300):
        times = poisson(random, OFFICE, 1) // 60 * 60
        coverage = find_coverage(times, 60)
        found.append(poisson_test(add_jitter(times, 60), coverage, coverage.cut(HOUR), 600))
    assert np.mean([test.p_value < 0.1 for test in found]) == pytest.approx(0.1, abs=0.055)
    assert sum(not test.poisson for test in found) <= 3


def test_a_daily_pattern_is_a_profile_that_closed_and_missing_days_do_not_dilute(tmp_path, random):
    times = poisson(random, OFFICE, 21)
    day = times // DAY
    times = times[(day % 7 < 5) & (day != 9)]
    stray = np.array([-400 * DAY, 5 * DAY + 30])
    arrivals, frame, _ = fitted(tmp_path, np.concatenate([stray, times]))
    assert (frame.cycle.period, frame.cycle.step, arrivals.test.poisson) == (DAY, HOUR, True)
    assert_rates(arrivals.profile, OFFICE, 14)
    assert arrivals.rate * DAY == pytest.approx(len(times) / 14, rel=0.01)


def test_randomly_empty_days_count_as_covered(tmp_path, random):
    times = poisson(random, [0.7 / 24], 600)
    assert fitted(tmp_path, times)[0].rate == pytest.approx(len(times) / (600 * DAY), rel=0.02)


def test_quiet_weekends_that_are_often_empty_count_as_covered(tmp_path, random):
    times = poisson(random, np.append(np.tile(OFFICE / 10, 5), [1 / 24] * 48), 140)
    arrivals, frame, _ = fitted(tmp_path, times)
    assert frame.coverage.days_left_out == 0
    assert arrivals.rate == pytest.approx(len(times) / (140 * DAY), rel=0.02)


def test_unlike_days_make_a_week_and_like_days_share_a_profile(tmp_path, random):
    week = np.concatenate([1.6 * OFFICE, *[OFFICE] * 4, OFFICE / 4, 0 * OFFICE])
    arrivals, frame, _ = fitted(tmp_path, poisson(random, week, 28))
    assert frame.cycle.day_groups == ((0,), (1, 2, 3, 4), (5,))
    assert_rates(arrivals.profile, week, 4)


def test_opening_on_the_half_hour_halves_the_step(tmp_path, random):
    arrivals, frame, _ = fitted(tmp_path, poisson(random, OFFICE, 5) + 1800)
    assert (frame.cycle.step, arrivals.test.poisson) == (1800, True)
    assert arrivals.profile[16] == 0 < arrivals.profile[17]


def test_a_log_that_ends_just_into_an_hour_has_no_peak_there(tmp_path, random):
    times = np.append(poisson(random, OFFICE, 1), 17 * HOUR + 1)
    assert fitted(tmp_path, times)[0].profile[17] * HOUR <= 4


def test_the_flags_for_the_profile(tmp_path, random):
    times = poisson(random, OFFICE, 7)
    arrivals, _, warnings = fitted(tmp_path, times, steady=True)
    assert not arrivals.profile and "understates the waits at the peak" in warnings
    assert arrivals.rate * HOUR == pytest.approx(len(times) / (7 * 9), rel=0.01)
    assert len(fitted(tmp_path, times, interval=1200.0, period=7.0 * DAY)[0].profile) == 504
    with pytest.raises(InputError, match="--interval: 7 h does not divide the period of 24 h"):
        fitted(tmp_path, times, interval=7.0 * HOUR)


def test_the_period_of_a_log_with_no_calendar_is_found(tmp_path, random):
    times = poisson(random, [1] * 15 + [6] * 5, 100) / HOUR * 35  # repeats after 700 s
    arrivals, frame, _ = fitted(tmp_path, times, str)
    assert frame.cycle.period == 700
    assert arrivals.profile[0] == pytest.approx(1 / 35, rel=0.35)
    assert arrivals.profile[-1] == pytest.approx(6 / 35, rel=0.15)


@pytest.mark.parametrize("hourly", [[20], OFFICE])
def test_tasks_with_one_timestamp_are_batches(tmp_path, random, hourly):
    times = poisson(random, hourly, 5)
    times = np.repeat(times, random.choice([1, 2, 6], len(times)))
    arrivals, _, warnings = fitted(tmp_path, times)
    assert arrivals.batch.seen and arrivals.batch.mean == pytest.approx(3, rel=0.08)
    assert arrivals.rate == pytest.approx(len(times) / (5 * DAY), rel=0.02)
    assert not arrivals.gaps and "not Poisson but bursty" in warnings


def test_bursts_under_a_profile_become_batches_that_vary_as_much(tmp_path, random):
    times = np.repeat(poisson(random, OFFICE, 5), 5)
    arrivals, _, _ = fitted(tmp_path, times + random.uniform(0, 15, len(times)))
    assert 2 * arrivals.batch.mean - 1 == pytest.approx(5, rel=0.35)


@pytest.mark.parametrize(
    ("draw", "family", "manner"),
    [
        (lambda r: r.lognormal(3, 1.5, 8000), "lognormal", "bursty"),
        (lambda r: r.gamma(3, 20, 8000), "erlang", "more regular"),
        (lambda r: np.full(200, 7200), "deterministic", "more regular"),
    ],
)
def test_other_streams_get_an_interarrival_distribution(tmp_path, random, draw, family, manner):
    gaps = draw(random)
    arrivals, _, warnings = fitted(tmp_path, np.cumsum(gaps), str)
    assert (arrivals.gaps.dist, arrivals.profile) == (family, ())
    assert arrivals.gaps.mean == pytest.approx(gaps[1:].mean())
    assert f"not Poisson but {manner}" in warnings


def test_random_daily_variation_is_reported_and_is_not_a_weekly_pattern(tmp_path, random):
    busyness = random.gamma(16, 1 / 16, 42)
    arrivals, frame, warnings = fitted(
        tmp_path, poisson(random, np.outer(busyness, OFFICE / 2).ravel(), 42)
    )
    assert frame.cycle.period == DAY and arrivals.test.poisson
    assert "Whole days are busier or quieter" in warnings


def test_classes_keep_their_own_shapes_and_add_up(tmp_path, random):
    streams = {"day": poisson(random, OFFICE, 6), "night": poisson(random, OFFICE[::-1] == 0, 6)}
    streams["late"] = poisson(random, np.roll(OFFICE, 5), 6)
    rows = [[str(moment(time)), name] for name, times in streams.items() for time in times]
    found, _ = estimated(tmp_path, text_of([["arrival", "class"], *rows]), service=1.0)
    profiles = {tasks.name: tasks.arrivals.profile for tasks in found.classes}
    assert_rates(profiles["day"], OFFICE, 6)
    assert_rates(profiles["late"], np.roll(OFFICE, 5), 6)
    assert sum(map(sum, profiles.values())) * HOUR * 6 == pytest.approx(len(rows), rel=0.005)
