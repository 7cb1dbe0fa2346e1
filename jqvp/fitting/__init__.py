"""What sweeps, VARs and backtests share: any model, fitted to many data sets, with resumption."""
