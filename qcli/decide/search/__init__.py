"""Search algorithms: root finding and scans along one factor, and branch and bound on integers."""
