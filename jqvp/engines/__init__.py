"""The engines. Each takes a `Dataset` and gives an `Estimate`, from which every answer follows.

One that has a posterior subclasses `Posterior`, and says how each row moves its estimate. The
covariance, and with it every table and plot, then needs nothing more of it.
"""
