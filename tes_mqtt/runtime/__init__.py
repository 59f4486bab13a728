"""MQTT, clocks and storage: what runs a role on a real machine."""
