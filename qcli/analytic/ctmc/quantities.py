"""The functions of a chain's state from which all measures are computed."""

from typing import NamedTuple


class Quantity(NamedTuple):
    """A function of the state (a Markov reward): a count, or the rate of an event.

    - Counts: `number`, `queue`, `busy` (servers) and `duty` (servers on duty). `speed` is the value
      of the station's speed profile.
    - Events at a station: `arrived`, `offered` (arrivals weighted by mean service time),
      `admitted`, `dropped`, `waited`, `abandoned`, `finished`, `left_started` (lost after reaching
      service) and `released` (from being blocked).
    - Events of the whole system, where `station` is None: `arrived`, `finished`, and `admitted` and
      `dropped` at the first station of the route.
    - Events of a saturated queue: `joined` and `drawn` (taken into service).
    - `boundary`: a transition that the truncation drops.
    """

    name: str
    station: int | None = None
    task_class: int | None = None  # None: all
    part: int | None = None  # a server group, a priority or a truncated dimension; None: all

    def covers(self, other: "Quantity") -> bool:
        """Whether `other` is this quantity or a part of it."""
        return (
            (self.name, self.station) == (other.name, other.station)
            and self.task_class in (None, other.task_class)
            and self.part in (None, other.part)
        )
