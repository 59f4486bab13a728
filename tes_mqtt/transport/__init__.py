"""MQTT connections, the event loop that drives them, and a broker for demos."""
