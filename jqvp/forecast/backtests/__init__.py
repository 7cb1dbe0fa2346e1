"""Backtests of any forecaster: refits on past windows, scores and tests of calibration."""
