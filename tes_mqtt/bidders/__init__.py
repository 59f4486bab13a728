"""From a device's profile to its `Bidder`."""
