"""Closed-loop simulation, Monte-Carlo studies and tuning."""
