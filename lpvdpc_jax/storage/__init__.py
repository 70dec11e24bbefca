"""Saved controllers, designs, twins and states, and the cache of compiled programs."""
