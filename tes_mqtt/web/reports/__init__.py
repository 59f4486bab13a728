"""Pages and plots that are written to files."""
