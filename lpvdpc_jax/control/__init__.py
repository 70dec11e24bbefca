"""Cost, limits, scheduling strategies and the controller."""
