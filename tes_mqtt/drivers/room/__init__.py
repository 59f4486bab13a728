"""A real air conditioner or heating, behind a home thermostat or a relay."""
