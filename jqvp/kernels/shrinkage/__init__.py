"""The priors on a model's coefficients: coefficients in, variances out."""
