"""Tables, formulas, checks and scaling: from what a user has to plain arrays. No JAX."""
