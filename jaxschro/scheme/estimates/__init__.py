"""Each step's share of the bound, and of the paper's estimators."""
