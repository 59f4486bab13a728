"""The role that multiplies bids without reading them."""
