"""The quantile VAR: forecasts, impulse responses and stress tests."""
