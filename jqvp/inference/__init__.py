"""From an estimate's influences to its covariance, its tests and its warnings."""
