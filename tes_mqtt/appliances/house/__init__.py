"""One model for a single house and for a fleet: every array has an entry for each house.

It keeps GridLAB-D's units (°F, ft, Btu, hours), so that the constants can be checked against it.
"""
