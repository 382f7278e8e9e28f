"""One module for each command, which turns its result into layout blocks and plots."""
