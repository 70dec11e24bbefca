"""A controller as plain C."""
