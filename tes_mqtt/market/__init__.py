"""Price grid, curves and clearing rules: pure arithmetic on whole numbers."""
