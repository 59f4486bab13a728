"""A private electricity market over MQTT."""
