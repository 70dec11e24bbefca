"""Tools that every layer shares. Knows nothing of control."""
