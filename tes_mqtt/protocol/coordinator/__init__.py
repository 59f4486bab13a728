"""The role that opens each cycle, decrypts the sums and sets the price."""
