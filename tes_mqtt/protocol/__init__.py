"""Messages and the three roles. Bytes and the time go in, effects come out; there is no I/O."""
