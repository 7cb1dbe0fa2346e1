"""Quantities beyond the coefficients: marginal effects, and any function."""
