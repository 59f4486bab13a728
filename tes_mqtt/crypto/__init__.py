"""Paillier, packing, signatures and sealing."""
