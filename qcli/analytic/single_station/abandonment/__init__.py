"""One station whose tasks abandon (renege) or expire. See docs/background/deadlines.md."""
