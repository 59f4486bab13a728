"""What the registrar signs (the manifest with its rules, and the roster), and the keys behind them."""
