"""Mosquitto's configuration, access list and certificates."""
