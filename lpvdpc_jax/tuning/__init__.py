"""Tuning by gradients through the closed loop."""
