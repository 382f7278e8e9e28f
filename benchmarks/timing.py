"""Measuring the CPU time and memory of whole commands, and printing Markdown tables."""

import os
import statistics
import subprocess
import sys
from collections.abc import Sequence
from typing import NamedTuple

QCLI = [sys.executable, "-m", "qcli"]
MM1 = [*QCLI, "analyze", "M/M/1", "--arrivals", "0.8", "--service", "1"]
# A child's peak memory starts from its parent's size, so a tiny parent starts each command.
LAUNCHER = """
import os, sys
quiet = [(os.POSIX_SPAWN_OPEN, stream, os.devnull, os.O_WRONLY, 0) for stream in (1, 2)]
child = os.posix_spawnp(sys.argv[1], sys.argv[1:], os.environ, file_actions=quiet)
_, status, used = os.wait4(child, 0)
print(os.waitstatus_to_exitcode(status), used.ru_utime + used.ru_stime, used.ru_maxrss / 1024)
"""


class Usage(NamedTuple):
    """The resources that one run of a command used."""

    seconds: float  # of CPU, user and system
    megabytes: float  # at the peak


def usage(command: Sequence[str], repeats: int = 5) -> Usage:
    """Return the fastest of several runs, as noise only adds time.

    Exit code 1 means that a standard failed, and is not an error.
    """
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    launch, runs = [sys.executable, "-S", "-c", LAUNCHER, *map(str, command)], []
    for _ in range(repeats):
        code, *used = subprocess.check_output(launch, env=environment, text=True).split()
        if int(code) not in (0, 1):
            raise subprocess.CalledProcessError(int(code), command)
        runs.append(Usage(*map(float, used)))
    return min(runs)


def cpu_seconds(command: Sequence[str], repeats: int = 5) -> float:
    """Return the CPU time of the fastest of several runs."""
    return usage(command, repeats).seconds


def alternating_cpu_seconds(commands: Sequence[Sequence[str]], rounds: int = 9) -> list[float]:
    """Return each command's median CPU time. The runs alternate, so slow periods affect all."""
    turns = [[cpu_seconds(command, 1) for command in commands] for _ in range(rounds)]
    return [statistics.median(times) for times in zip(*turns, strict=True)]


def print_table(headers: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Print a Markdown table."""
    for cells in (headers, ["---"] * len(headers), *rows):
        print(f"| {' | '.join(map(str, cells))} |")
    print()
