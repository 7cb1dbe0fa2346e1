"""The samplers, as pure JAX functions. `iteration.py` chains the parts that `api.py` describes."""
