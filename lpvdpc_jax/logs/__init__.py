"""Log files and frames as trajectories. `reader.py` is the way in."""
