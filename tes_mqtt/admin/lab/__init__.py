"""Makes every folder of a new market."""
