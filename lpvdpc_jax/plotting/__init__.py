"""Figures. Takes results by their attributes, so it imports no layer but `base`."""
