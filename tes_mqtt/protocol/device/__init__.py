"""The role of a customer or supplier."""
