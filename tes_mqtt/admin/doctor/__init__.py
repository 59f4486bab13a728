"""Checks a participant's folder and its broker."""
