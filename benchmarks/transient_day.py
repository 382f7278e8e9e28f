"""The time of `transient` on a day of 48 intervals with 200 servers, relative to M/M/1."""

import json
import math
import tempfile
from pathlib import Path

from benchmarks.timing import MM1, QCLI, cpu_seconds, print_table

INTERVALS, SERVERS, SERVICE = 48, 200, 4.0  # minutes


def day(*, shifts: bool, peak_load: float, patience: float) -> dict:
    """Return a day whose demand varies by a factor of five. Any shifts lag slightly behind it."""

    def demand(interval: float) -> float:
        return 0.6 - 0.4 * math.cos(2 * math.pi * interval / INTERVALS)

    def profile(value) -> dict:
        return {"period": "24 h", "profile": {str(30 * i): value(i) for i in range(INTERVALS)}}

    arrivals = profile(lambda i: round(peak_load * SERVERS / SERVICE * demand(i), 3))
    staff = profile(lambda i: round(SERVERS * demand(i - 0.5))) if shifts else SERVERS
    return {
        "time_unit": "min",
        "stations": {"agents": {"servers": staff}},
        "classes": {"calls": {"arrivals": arrivals, "service": SERVICE, "patience": patience}},
        "standards": [{"measure": "wait_within(20 s)", "min": "80%", "per": "30 min"}],
    }


CASES = {
    "shifts, peak load 0.97": (day(shifts=True, peak_load=0.97, patience=5), []),
    "the same, `--start steady`": (
        day(shifts=True, peak_load=0.97, patience=5),
        ["--start", "steady"],
    ),
    "shifts, peak load 1.1": (day(shifts=True, peak_load=1.1, patience=5), []),
    "200 all day, peak load 1.2": (day(shifts=False, peak_load=1.2, patience=8), []),
}


def main() -> None:
    """Print a row for each case."""
    base = cpu_seconds(MM1)
    rows = [["`analyze` on M/M/1", f"{base:.2f}", "1"]]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "day.json"
        for name, (model, flags) in CASES.items():
            path.write_text(json.dumps(model), encoding="utf-8")
            seconds = cpu_seconds([*QCLI, "transient", path, *flags], repeats=3)
            rows.append([f"`transient`: {name}", f"{seconds:.2f}", f"{seconds / base:.1f}"])
    print_table(["Whole command", "CPU seconds", "Ratio"], rows)


if __name__ == "__main__":
    main()
