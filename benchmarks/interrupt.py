"""How long each command takes to stop after SIGINT, and whether it ends cleanly. POSIX only."""

import os
import random
import signal
import subprocess
import tempfile
import time
from pathlib import Path

import psutil

from benchmarks.timing import QCLI, print_table

# There is no exact method and the requested precision is out of reach, so every command runs long.
MODEL = """
time_unit: min
stations:
  desk: {servers: 3, discipline: sjf}
classes:
  calls: {arrivals: 1.4, service: {dist: lognormal, mean: 1, cv: 2}}
  forms: {arrivals: 1.4, service: {dist: lognormal, mean: 1, cv: 3}}
standards:
  - {measure: mean_wait, max: 3.6 min}
scenarios:
  busy: {load: 1.02}
"""
# A Markov chain of about 70,000 states.
LINE = """
stations:
  a: {servers: 3, capacity: 40, next: b}
  b: {servers: 2, capacity: 40, next: c}
  c: {servers: 2, capacity: 40}
classes:
  parts: {arrivals: 1.9, service: 1}
"""
LONG = "--precision 0.001% --time-limit never --jobs 2"
COMMANDS = (
    f"simulate model.yaml {LONG}",
    f"simulate model.yaml --compare --plot {LONG}",
    f"standards-check model.yaml {LONG}",
    f"size model.yaml {LONG}",
    f"sweep model.yaml --vary load=0.5..1:6 {LONG}",
    f"optimize model.yaml --vary priority --minimize mean_wait {LONG}",
    f"transient model.yaml --until 600min {LONG}",
    "analyze line.yaml --method markov-chain --set stations.*.capacity=70",
    "fit log.csv",
)


def cpu_seconds(process: psutil.Process) -> float:
    """Return the CPU time of a process and its running children."""
    return sum(sum(p.cpu_times()[:2]) for p in (process, *process.children(recursive=True)))


def interrupt(
    arguments: list[str], folder: str, after: float, *, group: bool, **environment: str
) -> list[str]:
    """Run a command, send SIGINT once it has used `after` CPU seconds, and return a table row.

    With `group`, the signal goes to the whole process group, as Ctrl-C in a terminal does.
    """
    with tempfile.TemporaryFile("w+") as errors:
        process = subprocess.Popen(
            [*QCLI, *arguments],
            cwd=folder,
            env=os.environ | environment,
            stdout=subprocess.DEVNULL,
            stderr=errors,
            start_new_session=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        watched = psutil.Process(process.pid)
        while process.poll() is None and cpu_seconds(watched) < after:
            time.sleep(0.02)
        if process.returncode is not None:
            return ["ended first", str(process.returncode), "", ""]
        children, sent = watched.children(recursive=True), time.monotonic()
        (os.killpg if group else os.kill)(process.pid, signal.SIGINT)
        try:
            process.wait(60)
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGKILL)
        seconds, left = time.monotonic() - sent, sum(child.is_running() for child in children)
        errors.seek(0)
        traceback = "yes" if "Traceback" in errors.read() else "no"
        return [f"{seconds:.2f}", str(process.wait()), traceback, str(left)]


def main() -> None:
    """Print a row for each command and each way to send the signal."""
    rows, draw = [], random.Random(1)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.yaml").write_text(MODEL)
        Path(folder, "line.yaml").write_text(LINE)
        tasks = (f"{n + draw.random():.3f},{draw.expovariate(1):.3f}\n" for n in range(1_000_000))
        Path(folder, "log.csv").write_text("arrival,service\n" + "".join(tasks))
        warm_up = [*QCLI, "simulate", "model.yaml", "--tasks", "1"]
        subprocess.run(warm_up, cwd=folder, capture_output=True)
        no_cache = {"NUMBA_CACHE_DIR": folder, "XDG_CACHE_HOME": folder}
        for group in (False, True):
            to = "group" if group else "process"
            for command in COMMANDS:
                name = command.removesuffix(LONG).strip()
                rows.append([f"`{name}`", to, *interrupt(command.split(), folder, 2, group=group)])
            simulate = COMMANDS[0].split()
            rows.append(["start-up", to, *interrupt(simulate, folder, 0.15, group=group)])
            rows.append(["compiling", to, *interrupt(simulate, folder, 2, group=group, **no_cache)])
    print_table(["command", "signal to", "seconds", "exit", "traceback", "children left"], rows)


if __name__ == "__main__":
    main()
