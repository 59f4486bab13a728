"""Measurements for docs/performance.md. Run them from the repository's root, with the `dev` extra."""
