"""The controller as it is called: its clock, its actuator, its rate and its guard."""
