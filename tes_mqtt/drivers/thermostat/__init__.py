"""Any thermostat on the home's broker, a room's or a tank's: prices move its setpoint."""
