"""A simulated plant that is made from the record alone."""
