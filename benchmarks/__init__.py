"""Measurements of speed and accuracy. Run one with `python -m benchmarks.NAME`."""

import os

# As in the qcli command: NumPy's idle threads would otherwise count as CPU time.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
