"""The events to come: a binary heap, counted from 1, in which each timer has at most one.

Times that differ by rounding only, such as 0.1 + 0.2 and 0.3, are one instant. An event's key is
the bits of its time, plus `SLACK` for each kind of event that comes before it at one instant.
Events of one kind at one instant come in the order in which they were scheduled.
"""

from qcli.simulation.kernel import codes
from qcli.simulation.kernel.primitives import apart, bits_float, float_bits, inline, seldom
from qcli.simulation.kernel.world import Event, Timer, World

SAME_INSTANT = 15  # units in the last place
SLACK = 2 * (SAME_INSTANT + 1)
_KIND_BITS = 5
_KIND_MASK = (1 << _KIND_BITS) - 1
_NEVER = 2**63 - 1  # the key after the last event, so that a lone child needs no test


@inline
def kind_of(event: Event) -> int:
    return event.tag & _KIND_MASK


@inline
def timer_of(w: World, tag: int) -> Timer:
    return w.timers[tag >> _KIND_BITS]


@inline
def time_of(event: Event) -> float:
    return bits_float(event.key - (kind_of(event) >> 2) * SLACK)


@inline
def service_timer(w: World, t: int) -> int:
    return w.task_timers + 2 * t


@inline
def patience_timer(w: World, t: int) -> int:
    return w.task_timers + 2 * t + 1


@inline
def time_after(w: World, timer: int, delay: float) -> float:
    """The time for which to set a timer that goes off after `delay`.

    Where events can coincide, each passes its rounding error on to those that it schedules, so that
    a long chain of fixed times does not drift (compensated summation, Kahan 1965).
    """
    if not w.ties:
        return w.now + delay
    delay += w.now_error
    time = w.now + delay
    w.timer_errors[timer] = delay - (time - w.now)
    return time


@inline
def clock_at(w: World, event: Event) -> float:
    """The reading of the clock at an event that has just been taken. It sets `now_error` too."""
    time = time_of(event)
    if not w.ties:
        return max(w.now, time)
    now = w.now if _is_now(w, time) else time
    w.now_error = (time - now) + w.timer_errors[event.tag >> _KIND_BITS]
    return now


@inline
def _is_now(w: World, time: float) -> bool:
    return float_bits(time) <= float_bits(w.now) + SAME_INSTANT


@inline
def without_rounding_error(time: float) -> float:
    """The time to about 12 digits, for use as a sort key under which equal times tie."""
    return bits_float((float_bits(time) + 2**11) >> 12 << 12)


@inline
def schedule(w: World, timer: int, kind: int, owner: int, time: float) -> None:
    """The timer must not be set."""
    w.sequence += 1
    w.timers[timer].owner, w.timers[timer].turn = owner, w.sequence
    key, tag = float_bits(time) + (kind >> 2) * SLACK, timer << _KIND_BITS | kind
    if w.hole:  # most events set another, which then takes the top in one pass instead of two
        w.hole = 0
        _sink(w, 1, key, tag)
    else:
        w.event_count += 1
        w.events[w.event_count + 1].key = _NEVER
        _rise(w, w.event_count, key, tag)


@apart
def schedule_seldom(w: World, timer: int, kind: int, owner: int, time: float) -> None:
    """For the rarer events, which need no copy of the heap's code to themselves."""
    schedule(w, timer, kind, owner, time)


@inline
def cancel(w: World, timer: int) -> None:
    if w.timers[timer].place:
        _withdraw(w, w.timers[timer])


def _withdraw(w: World, timer: Timer) -> None:
    place, timer.place = timer.place, 0
    last = w.events[w.event_count]
    key, tag, last.key = last.key, last.tag, _NEVER
    w.event_count -= 1
    if place <= w.event_count:
        if place > 1 + 2 * w.hole and _earlier(w, key, tag, w.events[place >> 1]):
            _rise(w, place, key, tag)
        else:
            _sink(w, place, key, tag)


@inline
def close_hole(w: World) -> None:
    if w.hole:
        w.hole = 0
        last = w.events[w.event_count]
        key, tag, last.key = last.key, last.tag, _NEVER
        w.event_count -= 1
        if w.event_count:
            _sink(w, 1, key, tag)


def more_ends_now(w: World) -> bool:
    """Whether another service ends, or a server changes, at this instant."""
    close_hole(w)
    top = w.events[1]
    if w.event_count == 0 or kind_of(top) >= codes.BATCH:
        return False
    return _is_now(w, time_of(top))


@inline
def _earlier(w: World, key: int, tag: int, other: Event) -> bool:
    if seldom(-SAME_INSTANT <= key - other.key <= SAME_INSTANT if w.ties else key == other.key):
        return timer_of(w, tag).turn < timer_of(w, other.tag).turn
    return key < other.key


@inline
def _put(w: World, place: int, key: int, tag: int) -> None:
    event = w.events[place]
    event.key, event.tag = key, tag
    timer_of(w, tag).place = place


@inline
def _rise(w: World, place: int, key: int, tag: int) -> None:
    """It stops short of a hole at the top."""
    highest = 1 + 2 * w.hole
    while place > highest:
        parent = w.events[place >> 1]
        if not _earlier(w, key, tag, parent):
            break
        _put(w, place, parent.key, parent.tag)
        place >>= 1
    _put(w, place, key, tag)


@inline
def _sink(w: World, place: int, key: int, tag: int) -> None:
    count = w.event_count
    while 2 * place <= count:
        right = w.events[2 * place + 1]
        below = 2 * place + _earlier(w, right.key, right.tag, w.events[2 * place])
        child = w.events[below]
        if _earlier(w, key, tag, child):
            break
        _put(w, place, child.key, child.tag)
        place = below
    _put(w, place, key, tag)
