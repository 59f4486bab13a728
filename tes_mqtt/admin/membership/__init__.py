"""Joining, leaving and changing keys: a participant's requests and the registrar's answers."""
