"""The one place that knows the rows and the pinball loss. `loss.py` is what other parts see."""
