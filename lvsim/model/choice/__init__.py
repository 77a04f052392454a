"""Choosing an arm's model from the data."""
