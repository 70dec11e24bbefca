"""The `lpvdpc` command."""
