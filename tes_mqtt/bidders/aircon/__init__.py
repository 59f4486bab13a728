"""The air conditioner and its three drivers: a simulated house, a home thermostat, and a relay."""
