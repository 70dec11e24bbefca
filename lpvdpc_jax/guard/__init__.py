"""Telling a failed sensor from a disturbance, and going to the safe inputs."""
