"""Checks stored cycles of a market with proofs again, from a server's ledger or from a bundle."""
