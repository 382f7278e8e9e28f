"""`qcli standards-check`: verdicts, the feasible range of load and pace, and remedies."""
