"""The largest logs that `fit` takes. The manual states them."""

BYTES = 500_000_000  # after unpacking
WORKBOOK_BYTES = 1_000_000_000  # of the XML inside an xlsx file
JSON_ARRAY_BYTES = 100_000_000  # which, unlike JSON Lines, is parsed in one piece
ROWS = 5_000_000
COLUMNS = 2_000
LINE_BYTES = 1_000_000
HEADER_LINE = 100  # the header is among the first so many lines
CLASSES = 30  # the rarest of any more are merged
PROFILE_STEPS = 2_016  # a week in steps of 5 min
INTERVALS = 2_000_000  # steps from the start of the log to its end
SECONDS = 1e12  # any time or duration; past it, a cell is unreadable
