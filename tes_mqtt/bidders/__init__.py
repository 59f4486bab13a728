"""The bidders that ship with the market."""
