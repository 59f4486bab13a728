"""Physics and bid curves of what is in a home, in numpy and with no I/O."""
