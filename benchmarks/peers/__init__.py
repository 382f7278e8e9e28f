"""qcli's simulator compared with Ciw, SimPy and Cimba on four models.

Each `in_*` module has `run(name, time, seed)`, which simulates one model from empty and returns the
mean wait, summed over a task's visits.
"""
