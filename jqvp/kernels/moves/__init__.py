"""Metropolis moves. Each is an `api.Move`, and reports how often it was accepted."""
