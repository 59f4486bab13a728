"""The live dashboard, with /healthz and /metrics."""
