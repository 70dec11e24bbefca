"""Many closed loops at once."""
