"""GridLAB-D as the plant: its houses draw the power, and its power flow is the meter."""
