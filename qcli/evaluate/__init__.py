"""The commands `analyze`, `simulate` and `transient`: the measures of each scenario of a model."""
