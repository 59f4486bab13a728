"""Whole markets on a virtual clock."""
