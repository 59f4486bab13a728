"""The bytes of a message: strict CBOR, the signed envelope, the stamp and the bodies."""
