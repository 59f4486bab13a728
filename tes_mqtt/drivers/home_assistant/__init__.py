"""Shows a device in Home Assistant, through MQTT discovery on the home's broker."""
