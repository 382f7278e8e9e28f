"""The time of `qcli fit` on a million rows, relative to reading them with the `csv` module."""

import heapq
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.timing import QCLI, print_table, usage

ROWS = 1_000_000
HOURLY = np.array([20] * 7 + [300, 600, 750, 800, 700, 600, 650, 700, 650, 500, 350] + [100] * 6)
AGENTS = 56
# The rows are not kept, which is the quickest way to read them.
READ_WITH_CSV = "import csv, sys\nfor row in csv.reader(open(sys.argv[1], newline='')): pass"


def simulate_calls() -> list[tuple[float, float | None, float, str, int | None]]:
    """Simulate months of a call centre with three queues, lognormal service and abandonment."""
    random = np.random.default_rng(1)
    rates = np.resize(HOURLY, 24 * (ROWS // HOURLY.sum() + 2))
    hours = np.repeat(np.arange(len(rates)), random.poisson(rates))
    arrivals = np.sort(hours + random.random(len(hours)))[:ROWS] * 3600
    draws = random.lognormal(5.2, 0.8, ROWS), random.exponential(300, ROWS)
    queues = random.choice(["billing", "sales", "support"], ROWS)
    free = [(0.0, agent) for agent in range(AGENTS)]
    rows = []
    for arrival, service, patience, queue in zip(
        *(column.tolist() for column in (arrivals, *draws, queues)), strict=True
    ):
        start, agent = max(free[0][0], arrival), free[0][1]
        if start > arrival + patience:
            rows.append((arrival, None, arrival + patience, queue, None))
        else:
            heapq.heapreplace(free, (start + service, agent))
            rows.append((arrival, start, start + service, queue, agent))
    return rows


def write_logs(folder: Path) -> None:
    """Write the same calls in three timestamp formats, each to a file that is named after it."""
    arrivals, starts, ends, queues, agents = zip(*simulate_calls(), strict=True)
    seconds = [np.array(column, dtype=float) for column in (arrivals, starts, ends)]
    monday = np.datetime64("2026-01-05T00:00:00")
    iso = [(monday + column.astype("timedelta64[s]")).astype(str).tolist() for column in seconds]

    def us_format(stamp: str) -> str:
        hour = int(stamp[11:13])
        clock = f"{hour % 12 or 12}{stamp[13:]} {'PM' if hour >= 12 else 'AM'}"
        return f"{int(stamp[5:7])}/{int(stamp[8:10])}/{stamp[:4]} {clock}"

    forms = {
        "ISO timestamps": (iso, str),
        "US dates, 12-hour clock": (iso, us_format),
        "plain seconds, 17 digits": ([column.tolist() for column in seconds], repr),
    }
    for name, (times, show) in forms.items():
        with (folder / name).open("w") as file:
            file.write("id,arrival,start,end,queue,agent,outcome\n")
            for row, (arrival, start, end) in enumerate(zip(*times, strict=True)):
                served = agents[row] is not None
                rest = f"agent {agents[row]},answered" if served else ",abandoned"
                began = show(start) if served else ""
                file.write(f"{row},{show(arrival)},{began},{show(end)},{queues[row]},{rest}\n")


def main() -> None:
    """Print the time and the peak memory for each format."""
    with tempfile.TemporaryDirectory() as folder:
        write_logs(Path(folder))
        rows = []
        for log in sorted(Path(folder).iterdir()):
            peer = usage([sys.executable, "-c", READ_WITH_CSV, log], repeats=3)
            fit = usage([*QCLI, "fit", log], repeats=2)
            times = f"{peer.seconds:.2f} s", f"{fit.seconds:.2f} s"
            ratio = f"{fit.seconds / peer.seconds:.1f}"
            rows.append((log.name, *times, ratio, f"{fit.megabytes:.0f} MB"))
    print_table((f"Log of {ROWS:,} rows", "csv module", "qcli fit", "Ratio", "Peak memory"), rows)


if __name__ == "__main__":
    main()
