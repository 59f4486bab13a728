"""Runs one role on a real machine: its effects, clock, terms, log and metrics."""
