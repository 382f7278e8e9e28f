"""`qcli size`: the fewest servers, or the least capacity or speed, that meets the standards."""
