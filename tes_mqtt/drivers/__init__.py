"""Real thermostats, relays and sensors, and the home's own broker."""
