"""Loading a model: from YAML or Kendall notation, through scenarios, to the plain form."""
