"""The samplers, as pure JAX functions. `sweep.py` chains the parts that `api.py` describes."""
