"""Limits on the size of an input table. The manual states them."""

BYTES = 500_000_000  # after decompression
WORKBOOK_BYTES = 1_000_000_000  # of the XML inside an xlsx file
JSON_ARRAY_BYTES = 100_000_000  # lower, because an array is parsed in one piece
ROWS = 5_000_000
COLUMNS = 2_000
LINE_BYTES = 1_000_000
HEADER_LINE = 100  # the header must be among this many first lines
SECONDS = 1e12  # a larger time or duration counts as unreadable
