"""A real car charger: evcc, or any that takes a current."""
