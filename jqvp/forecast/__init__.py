"""Dated series: the quantile VAR, growth-at-risk, and the backtests of both."""
