import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from qcli.model.measure_registry import SPELLINGS, Measure, parse_measure
from qcli.text import quantities
from qcli.text.quantities import SECONDS, QuantityReader, Units

NOISE = st.text("0123456789.,:/%+-e hmins()_pB∞٣²\n", max_size=14) | st.text(max_size=8)


@pytest.mark.parametrize(
    ("text", "minutes"),
    [
        ("90 s", 1.5), ("4min", 4), ("1.5 hours", 90), ("50 ms", 50 / 60_000), ("2 days", 2880),
        ("1 week", 10080), ("1h30m", 90), ("1 h 30 min", 90), ("00:04:30", 4.5), ("08:00", 480),
        ("010", 10), ("1e-3", 0.001), ("4 Min", 4), ("4 MIN", 4), ("4\xa0min", 4), ("4,5 min", 4.5),
        ("“4 min”", 4), ("0,125", 0.125), ("1,200,000", 1.2e6), ("0 s", 0),
    ],
)  # fmt: skip
def test_times(text, minutes):
    assert QuantityReader("min").time(text) == pytest.approx(minutes)


@pytest.mark.parametrize(
    ("text", "per_minute"),
    [("12/h", 0.2), ("12 per hour", 0.2), ("300/30min", 10), ("1/week", 1 / 10080), ("3", 3),
     ("12 calls / H", 0.2), ("1/3s", 20), ("1/4", 0.25)],
)  # fmt: skip
def test_rates(text, per_minute):
    assert QuantityReader("min").rate(text) == pytest.approx(per_minute)


@pytest.mark.parametrize(
    ("read", "text", "hint"),
    [
        ("time", "-1", "negative"),
        ("time", "nan", "not a time"),
        ("time", "1e999", "out of range"),
        ("time", "4 mins 3", "not a time"),
        ("time", "4 minits", "Did you mean"),
        ("time", "1,500 s", "1500 or 1.500"),
        ("time", "12/h", "is a rate"),
        ("rate", "5 min", "is a time"),
        ("rate", "3/0s", "a time of 0"),
        ("rate", "5k/s", "not a rate"),
        ("size", "3 s", "is a time"),
        ("time", "4h,8h", 'comma after a unit.*such as "4h"'),
        ("time", "1h,30m", "comma after a unit"),
        ("time", "1,5 min , 2 min", 'such as "1,5 min"'),
        ("mean_time", "3min,5min", "comma after a unit"),
        ("rate", "12/h,15/h", 'such as "12/h"'),
        ("size", "3 B,5 B", "comma after a unit"),
        ("size_rate", "3 kbps,5 kbps", "comma after a unit"),
        ("time", "3min 5min", "several times"),
        ("time", "30s 1min", "several times"),
        ("time", "1h.30m", "several times"),
        ("time", "4h-30m", "several times"),
        ("rate", "12/h 5min", "several values"),
        ("rate", "2 million/day", "not a rate"),
        ("rate", "10 Mbit/s", "not a rate"),
    ],
)
def test_refusals_say_why(read, text, hint):
    with pytest.raises(ValueError, match=hint):
        getattr(QuantityReader("min"), read)(text)


def test_shares():
    assert [quantities.share(text) for text in ("80%", "0.8", "80 %", "4/5")] == [0.8] * 4
    with pytest.raises(ValueError, match="Did you mean 80%"):
        quantities.share("80")


@pytest.mark.parametrize(
    ("text", "mean", "hint"),
    [("1/4", 4, "write 0.25;"), ("1/2 h", 120, "write 0.5 h;"), ("300/30min", 0.1, None)],
)
def test_a_mean_time_that_looks_like_a_fraction_draws_a_warning(text, mean, hint):
    reader = QuantityReader("min")
    assert reader.mean_time(text) == pytest.approx(mean)
    assert [hint in warning for warning in reader.warnings] == ([True] if hint else [])


def test_sizes_take_the_first_unit():
    reader = QuantityReader("s")
    assert reader.size("1500 B") == 1500
    assert reader.size("12 kbit") == 1500
    assert reader.size_rate("56 kbit/s") == reader.size_rate("56 kbps") == 7000
    assert reader.units.size == "B"
    with pytest.raises(ValueError, match="one unit"):
        reader.size("300 words")


def test_without_a_time_unit_all_or_none_have_units():
    reader = QuantityReader(None)
    assert reader.time("2 min") == 120
    assert reader.time("0") == 0
    assert reader.units.time == "s"
    with pytest.raises(ValueError, match="time_unit"):
        reader.rate("3")


@given(st.floats(1e-6, 1e6), st.sampled_from(list(SECONDS)), st.sampled_from(list(SECONDS)))
def test_a_rate_and_its_mean_interarrival_time_agree(amount, unit, model_unit):
    reader = QuantityReader(model_unit)
    assert reader.mean_time(f"1/{amount!r} {unit}") == pytest.approx(
        reader.time(f"{amount!r}{unit}")
    )


@given(NOISE)
def test_any_text_is_read_or_refused(text):
    reader = QuantityReader("min")
    for read in (reader.time, reader.rate, reader.size, reader.size_rate, quantities.share):
        with contextlib.suppress(ValueError):
            assert 0 <= read(text) < float("inf")


def test_measures_keep_their_spelling():
    measure = parse_measure("wait_within(90 s)", Units("min"))
    assert (measure, str(measure)) == (Measure("wait_within", 1.5), "wait_within(90 s)")
    assert parse_measure("response_p99.9", Units()).argument == pytest.approx(0.999)


@given(st.sampled_from(SPELLINGS), NOISE, st.integers(0, 20))
def test_any_measure_is_read_or_refused(spelling, noise, cut):
    with contextlib.suppress(ValueError):
        assert parse_measure(spelling[:cut] + noise + spelling[cut:], Units("s")).argument >= 0
