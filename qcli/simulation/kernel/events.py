"""The future event list: a binary heap, indexed from 1, with at most one event for each timer.

Times that differ only by rounding, such as 0.1 + 0.2 and 0.3, are the same instant. An event's key
is the bit pattern of its time, plus `SLACK` for each kind of event that precedes it at the same
instant. Simultaneous events of one kind occur in the order in which they were scheduled.
"""

from qcli.simulation.kernel import codes
from qcli.simulation.kernel.primitives import bits_float, float_bits, inline, noinline, unlikely
from qcli.simulation.kernel.world import Event, Timer, World

SAME_INSTANT = 15  # units in the last place
SLACK = 2 * (SAME_INSTANT + 1)
_KIND_BITS = 5
_KIND_MASK = (1 << _KIND_BITS) - 1
_NEVER = 2**63 - 1  # a sentinel after the last event, so that an only child needs no special case


@inline
def kind_of(event: Event) -> int:
    """Return the event's kind, one of the event codes."""
    return event.tag & _KIND_MASK


@inline
def timer_of(w: World, tag: int) -> Timer:
    """Return the timer that an event's tag refers to."""
    return w.timers[tag >> _KIND_BITS]


@inline
def time_of(event: Event) -> float:
    """Return the time at which the event is due."""
    return bits_float(event.key - (kind_of(event) >> 2) * SLACK)


@inline
def service_timer(w: World, t: int) -> int:
    """Return the index of the timer for a task's service, retry delay or think time."""
    return w.task_timers + 2 * t


@inline
def patience_timer(w: World, t: int) -> int:
    """Return the index of the timer for a task's deadline."""
    return w.task_timers + 2 * t + 1


@inline
def time_after(w: World, timer: int, delay: float) -> float:
    """Return the time at which to schedule a timer that expires after `delay`.

    Where events can coincide, each passes its rounding error on to those that it schedules, so that
    a long chain of fixed times does not drift (compensated summation, Kahan 1965).
    """
    if not w.has_ties:
        return w.now + delay
    delay += w.now_error
    time = w.now + delay
    w.timer_errors[timer] = delay - (time - w.now)
    return time


@inline
def clock_at(w: World, event: Event) -> float:
    """Return the clock's value at an event that has just been taken, and set `now_error`."""
    time = time_of(event)
    if not w.has_ties:
        return max(w.now, time)
    now = w.now if _is_now(w, time) else time
    w.now_error = (time - now) + w.timer_errors[event.tag >> _KIND_BITS]
    return now


@inline
def _is_now(w: World, time: float) -> bool:
    return float_bits(time) <= float_bits(w.now) + SAME_INSTANT


@inline
def without_rounding_error(time: float) -> float:
    """Round a time to about 12 digits, so that equal times tie when used as sort keys."""
    return bits_float((float_bits(time) + 2**11) >> 12 << 12)


@inline
def schedule(w: World, timer: int, kind: int, owner: int, time: float) -> None:
    """Add an event to the heap. The timer must not already be set."""
    w.sequence += 1
    w.timers[timer].owner, w.timers[timer].sequence = owner, w.sequence
    key, tag = float_bits(time) + (kind >> 2) * SLACK, timer << _KIND_BITS | kind
    if w.hole:  # most events schedule another, which fills the hole in one pass instead of two
        w.hole = 0
        _sift_down(w, 1, key, tag)
    else:
        w.event_count += 1
        w.events[w.event_count + 1].key = _NEVER
        _sift_up(w, w.event_count, key, tag)


@noinline
def schedule_noinline(w: World, timer: int, kind: int, owner: int, time: float) -> None:
    """Call `schedule` without inlining it. Rare events use this to keep the main loop small."""
    schedule(w, timer, kind, owner, time)


@inline
def cancel(w: World, timer: int) -> None:
    """Remove the timer's event, if it has one."""
    if w.timers[timer].place:
        _remove_event(w, w.timers[timer])


def _remove_event(w: World, timer: Timer) -> None:
    place, timer.place = timer.place, 0
    last = w.events[w.event_count]
    key, tag, last.key = last.key, last.tag, _NEVER
    w.event_count -= 1
    if place <= w.event_count:
        if place > 1 + 2 * w.hole and _earlier(w, key, tag, w.events[place >> 1]):
            _sift_up(w, place, key, tag)
        else:
            _sift_down(w, place, key, tag)


@inline
def close_hole(w: World) -> None:
    """Restore the heap if its top was taken and no new event has filled the hole."""
    if w.hole:
        w.hole = 0
        last = w.events[w.event_count]
        key, tag, last.key = last.key, last.tag, _NEVER
        w.event_count -= 1
        if w.event_count:
            _sift_down(w, 1, key, tag)


def more_ends_now(w: World) -> bool:
    """Return whether another service ends, or the servers change, at this instant."""
    close_hole(w)
    top = w.events[1]
    if w.event_count == 0 or kind_of(top) >= codes.BATCH:
        return False
    return _is_now(w, time_of(top))


@inline
def _earlier(w: World, key: int, tag: int, other: Event) -> bool:
    """Return whether the event given by `key` and `tag` precedes `other`."""
    if unlikely(
        -SAME_INSTANT <= key - other.key <= SAME_INSTANT if w.has_ties else key == other.key
    ):
        return timer_of(w, tag).sequence < timer_of(w, other.tag).sequence
    return key < other.key


@inline
def _put(w: World, place: int, key: int, tag: int) -> None:
    event = w.events[place]
    event.key, event.tag = key, tag
    timer_of(w, tag).place = place


@inline
def _sift_up(w: World, place: int, key: int, tag: int) -> None:
    """Move an event up from `place` to its position, stopping below a hole at the top."""
    highest = 1 + 2 * w.hole
    while place > highest:
        parent = w.events[place >> 1]
        if not _earlier(w, key, tag, parent):
            break
        _put(w, place, parent.key, parent.tag)
        place >>= 1
    _put(w, place, key, tag)


@inline
def _sift_down(w: World, place: int, key: int, tag: int) -> None:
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
