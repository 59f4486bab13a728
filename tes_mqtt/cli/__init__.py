"""The `tes-mqtt` command."""
