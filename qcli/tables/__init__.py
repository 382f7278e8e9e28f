"""Reading tabular data that users export from other systems.

`formats` turns a file into columns of text, `cells` parses a column into numbers, times or labels,
and `log` interprets the columns as a log with one row for each task.
"""
