"""A Gaussian approximation to the posterior, in NumPy: no chains, no seed and no compiling.

The loss is averaged over the approximation itself (variational Bayes), and each shrinking prior is
replaced by the normal one that gives the same moments (expectation propagation).
"""
