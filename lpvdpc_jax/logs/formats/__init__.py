"""A reader for each kind of log file. `detection.py` chooses among them."""
