"""From the log of `lpvdpc run` to one page on how it went."""
