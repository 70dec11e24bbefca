"""One closed loop: its scenario, its result and its losses."""
