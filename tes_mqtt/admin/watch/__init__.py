"""Follows a market's messages without taking part."""
