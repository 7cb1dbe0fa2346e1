"""Growth-at-risk: one quantile regression for each horizon."""
