"""What the market's work costs on this machine."""
