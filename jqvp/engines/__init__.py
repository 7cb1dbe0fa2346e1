"""The ways to fit: each takes a data set and gives an estimate."""
