"""A real air conditioner, behind a home thermostat or a relay."""
