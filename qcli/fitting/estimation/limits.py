"""Limits on the size of a fitted model and on the work of estimating it."""

CLASSES = 30  # beyond this, the rarest classes are merged
PROFILE_STEPS = 2_016  # a week in steps of 5 min
INTERVALS = 2_000_000  # steps from the start of the log to its end
