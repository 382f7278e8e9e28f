"""Interpreting a table as a log with one row for each task. `tasks.read_log` is the entry point."""
