"""Records, their Hankel lifts, and the diagnosis of both."""
