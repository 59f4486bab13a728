"""One module for each command: its flags and help, and no heavy import until it runs."""
