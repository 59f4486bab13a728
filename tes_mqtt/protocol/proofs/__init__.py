"""The messages that a market with proofs adds, and how each is checked. The mathematics is in `crypto`."""
