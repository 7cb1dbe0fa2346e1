"""The exact sampler's driver: batches, near rows, cores, devices and stopping."""
