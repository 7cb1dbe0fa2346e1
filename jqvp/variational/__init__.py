"""Fit a Gaussian to the posterior of some lines, given plain arrays. It runs on NumPy and SciPy.

This is the one solver for quantile regression on the host. The approximate engine gives it the
models' priors, and `plain.py` gives it none.
"""
