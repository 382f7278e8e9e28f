"""Small models without probability, worked out on paper."""

import pytest

from tests.simulation.helpers import desk, fixed, traced


@pytest.fixture(autouse=True)
def checking(monkeypatch):
    monkeypatch.setenv("QCLI_CHECK_INVARIANTS", "1")


def once(time, service, **more):
    """A class whose first task comes at 100 + time, and its second too late to matter."""
    return {"arrivals": fixed(100 + time), "service": fixed(service), **more}


@pytest.fixture
def visits(tmp_path):
    """(class, start, end, wait, outcome) of each visit, with times counted from 100."""

    def of(model):
        rows = traced(model, 190, tmp_path)
        shift = lambda time: None if time is None else round(time - 100, 9)  # noqa: E731
        rows.sort(key=lambda row: (row["class"], row["arrival"]))
        return [
            (r["class"], shift(r["start"]), shift(r["end"]), r["wait"], r["outcome"]) for r in rows
        ]

    return of


@pytest.mark.parametrize(
    ("discipline", "starts"),
    [
        ("fcfs", [0, 10, 13, 14]),
        ("lcfs", [0, 13, 12, 10]),
        ("sjf", [0, 13, 10, 11]),
        ("edf", [0, 12, 15, 10]),
    ],
)
def test_orders_of_service(visits, discipline, starts):
    classes = {
        "a": once(0, 10),
        "b": once(1, 3, patience=fixed(50)),
        "c": once(2, 1),
        "d": once(3, 2, patience=fixed(40)),
    }
    assert [row[1] for row in visits(desk(classes, discipline=discipline))] == starts


@pytest.mark.parametrize(
    ("preemption", "low", "high"),
    [
        ("none", (0, 10, 0), (10, 12, 6)),
        ("resume", (0, 12, 2), (4, 6, 0)),
        ("restart", (0, 16, 2), (4, 6, 0)),
        ("resample", (0, 16, 2), (4, 6, 0)),
    ],
)
def test_preemption(visits, preemption, low, high):
    classes = {"a": once(0, 10, priority=2), "b": once(4, 2, priority=1)}
    assert [row[1:4] for row in visits(desk(classes, preemption=preemption))] == [low, high]


def test_victim_is_the_last_started_of_the_lowest_and_heads_its_level(visits):
    classes = {name: once(time, 10, priority=2) for time, name in enumerate("abc")}
    classes["d"] = once(3, 2, priority=1)
    ends = [row[2] for row in visits(desk(classes, servers=2, preemption="resume"))]
    assert ends == [10, 13, 20, 5]


def test_interrupts_add_up_and_come_before_a_preemptor(visits):
    classes = {
        "a": once(0, 10, priority=2),
        "b": once(1, 1, priority=2),
        "c": once(1.25, 2, priority=1),
    }
    rows = visits(desk(classes, preemption="resume", interrupt_cost=0.5))
    # c takes the quarter that is left of b's interrupt, and its own half.
    assert [row[2:4] for row in rows] == [(13, 3), (14, 12), (4, 0.75)]


def test_processor_sharing_with_priorities(visits):
    classes = {
        "a": once(0, 4, priority=2),
        "b": once(2, 3, priority=2),
        "c": once(4, 1, priority=1),
    }
    rows = visits(desk(classes, discipline="ps", preemption="resume"))
    assert [row[1:4] for row in rows] == [(0, 7, 3), (2, 8, 3), (4, 5, 0)]


@pytest.mark.parametrize(
    ("expires", "end", "outcome", "next_start"),
    [
        ("in_queue", 10, "served", 10),
        ("in_service", 4, "expired", 4),
        ("unnoticed", 10, "served", 10),
    ],
)
def test_expiry_in_service(visits, expires, end, outcome, next_start):
    first, second = visits(
        desk({"a": once(0, 10, patience=fixed(4), expires=expires), "b": once(1, 1)})
    )
    assert (first[2], first[4], second[1]) == (end, outcome, next_start)


@pytest.mark.parametrize(
    ("expires", "end", "outcome"), [("in_queue", 15, "served"), ("unnoticed", 4, "abandoned")]
)
def test_a_preempted_task_is_safe_only_in_queue(visits, expires, end, outcome):
    classes = {
        "a": once(0, 10, priority=2, patience=fixed(4), expires=expires),
        "b": once(1, 5, priority=1),
    }
    first, _ = visits(desk(classes, preemption="resume"))
    assert (first[2], first[4]) == (end, outcome)


def test_a_task_that_can_start_as_its_patience_ends_is_served(visits):
    rows = visits(desk({"a": once(0, 0.3), "b": once(0.1, 1, patience=fixed(0.2))}))
    assert rows[1][4] == "served"


def test_allot_counts_all_pieces_and_unnoticed_spends_it_all(visits):
    classes = {
        "a": once(0, 10, priority=2, allot=4),
        "b": once(1, 2, priority=1, allot=5, completion="unnoticed"),
    }
    assert visits(desk(classes, preemption="resume")) == [
        ("a", 0, 9, 5, "cut_off"),
        ("b", 1, 6, 0, "served"),
    ]


def test_speed_changes_in_the_middle_of_a_service(visits):
    speed = {"profile": {0: 1, 102: 0, 105: 4}, "period": 1000}
    for discipline in ("fcfs", "ps"):
        assert visits(desk(once(0, 10), speed=speed, discipline=discipline)) == [
            ("a", 0, 7, 0, "served")
        ]


@pytest.mark.parametrize(("ending", "ends"), [("finish", [10, 21]), ("hand_back", [25, 26])])
def test_the_end_of_a_shift(visits, ending, ends):
    servers = {"profile": {0: 1, 105: 0, 120: 1}, "period": 1000}
    rows = visits(desk({"a": once(0, 10), "b": once(1, 1)}, servers=servers, at_shift_end=ending))
    assert [row[2] for row in rows] == ends


def test_a_server_going_off_duty_starts_nothing(visits):
    servers = {"profile": {0: 1, 105: 0, 120: 1}, "period": 1000}
    assert visits(desk({"a": once(0, 5), "b": once(1, 1)}, servers=servers))[1][1] == 20


def test_a_task_stays_with_its_broken_server_until_it_works(visits):
    classes = {"a": once(0, 10, priority=2), "b": once(5, 1, priority=1)}
    breakdowns = {"every": fixed(104), "repair": fixed(3)}
    rows = visits(desk(classes, breakdowns=breakdowns, preemption="resume"))
    assert [row[1:4] for row in rows] == [(0, 14, 4), (7, 8, 2)]


def test_supersede_takes_the_place_in_a_full_station(tmp_path):
    classes = {"a": {"arrivals": fixed(3), "service": fixed(7), "supersede": True}}
    rows = traced(desk(classes, capacity=2), 17.5, tmp_path)
    found = [(row["arrival"], row["start"], row["outcome"]) for row in rows]
    assert found == [
        (6, None, "superseded"),
        (3, 3, "served"),
        (12, None, "superseded"),
        (9, 10, "served"),
        (15, 17, "unfinished"),
    ]
    assert rows[-1]["end"] is None


def test_a_retry_is_a_new_arrival_and_a_balk_never_retries(visits):
    retry = {"after": fixed(4), "p": 1}
    classes = {
        "a": once(0, 6),
        "b": once(1, 1, retry=retry),
        "c": once(2, 1, retry=retry, balk={1: 1}),
    }
    rows = [(row[0], row[2], row[4]) for row in visits(desk(classes, capacity=1))]
    assert rows[1:] == [
        ("b", 1, "dropped"),
        ("b", 5, "dropped"),
        ("b", 10, "served"),
        ("c", 2, "balked"),
    ]


def test_skills_and_speeds_of_groups(visits):
    servers = [{"count": 1, "speed": 2, "classes": ["a", "c"]}, {"count": 1}]
    classes = {"a": once(0, 10), "b": once(1, 10), "d": once(2, 1), "c": once(3, 2)}
    assert [row[1:3] for row in visits(desk(classes, servers=servers))] == [
        (0, 5),
        (1, 11),
        (5, 6),
        (11, 12),
    ]


def test_abandonment_frees_a_place_for_a_blocked_task(visits):
    stations = {"up": {}, "down": {"capacity": 2, "when_full": "block"}}
    classes = {
        "a": once(0, 20, route=["down"]),
        "b": once(1, 1, route=["down"], patience=fixed(6)),
        "c": once(2, 1, route=["up", "down"]),
        "d": once(4, 1, route=["up"]),
    }
    assert visits({"stations": stations, "classes": classes})[1:] == [
        ("b", None, 7, 6, "abandoned"),
        ("c", 2, 7, 4, "served"),
        ("c", 20, 21, 13, "served"),
        ("d", 7, 8, 3, "served"),
    ]


def test_a_task_that_returns_to_a_full_station_keeps_its_place_but_not_its_turn(visits):
    classes = {"a": once(0, 2, route=["desk", "desk"]), "b": once(1, 1)}
    rows = visits(desk(classes, capacity=2, when_full="block"))
    assert [row[1:3] for row in rows] == [(0, 2), (3, 5), (2, 3)]


def test_steps_that_look_at_the_queues(tmp_path):
    stations = {name: {"service": fixed(10)} for name in "xyz"}
    spill = {"if_busy": "x", "route": ["z"], "else": ["y"]}
    classes = {
        "a": {"arrivals": fixed(100), "route": ["x"]},
        "b": {"arrivals": fixed(101), "route": [{"shortest": ["x", "y"]}, spill]},
        "c": {"arrivals": fixed(102), "route": [spill, {"repeat": 2, "route": ["x"]}]},
    }
    rows = traced({"stations": stations, "classes": classes}, 190, tmp_path)
    paths = {name: "".join(r["station"] for r in rows if r["class"] == name) for name in "bc"}
    assert paths == {"b": "yy", "c": "zxx"}


def test_a_trace_is_in_seconds_and_keeps_names_as_text(tmp_path):
    model = {"time_unit": "min", **desk({"=cmd": {"arrivals": fixed(2), "service": fixed(1)}})}
    first = traced(model, 4, tmp_path)[0]
    assert (first["class"], first["server"], first["arrival"], first["end"]) == (
        "'=cmd",
        "1",
        120,
        180,
    )
