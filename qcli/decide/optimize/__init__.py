"""`qcli optimize`: the parameter values that maximize or minimize one measure."""
