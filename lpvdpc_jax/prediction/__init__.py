"""From a dictionary or a model to `y = free + gain @ u`."""
