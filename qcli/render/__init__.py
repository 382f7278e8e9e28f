"""Results as tables, Markdown, JSON, CSV and plots.

Each module of `pages` turns one command's result into the layout blocks of `blocks`. The back ends
`terminal` and `markdown` turn blocks into text. `plots` does the same for charts.
"""
